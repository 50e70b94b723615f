"""Simulated channels: the truth that trackers are scored against."""

from torchchan.channels.doppler import DopplerSchedule, doppler_from_speed
from torchchan.channels.fading import FadingChannel
from torchchan.channels.profiles import exponential_channel, tdl_channel

__all__ = [
    "DopplerSchedule",
    "FadingChannel",
    "doppler_from_speed",
    "exponential_channel",
    "tdl_channel",
]
