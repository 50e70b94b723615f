"""Simulated channels: the truth that trackers are scored against."""

from torchchan.channels.autoregressive import AutoregressiveChannel
from torchchan.channels.doppler import doppler_from_speed
from torchchan.channels.events import Blockage, PathBirth, PathDeath
from torchchan.channels.fading import FadingChannel
from torchchan.channels.profiles import exponential_channel, tdl_channel
from torchchan.channels.switching import SwitchingBasisChannel
from torchchan.channels.train import HighSpeedTrainChannel
from torchchan.channels.uwb import UWBChannel

__all__ = [
    "AutoregressiveChannel",
    "Blockage",
    "FadingChannel",
    "HighSpeedTrainChannel",
    "PathBirth",
    "PathDeath",
    "SwitchingBasisChannel",
    "UWBChannel",
    "doppler_from_speed",
    "exponential_channel",
    "tdl_channel",
]
