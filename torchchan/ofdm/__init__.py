"""The OFDM link: constellations, pilots, the modem, impairments and equalisers."""

from torchchan.ofdm.constellation import Constellation
from torchchan.ofdm.equalizers import equalize, equalize_ici
from torchchan.ofdm.grid import Pilots
from torchchan.ofdm.interference import CollidingPilots, Dropouts, Interference, Spur
from torchchan.ofdm.link import Frame, Link
from torchchan.ofdm.oscillator import ClockOffset, GainSteps, PhaseNoise, SlotPhase, TimingSteps
from torchchan.ofdm.padded import ZeroPaddedLink

__all__ = [
    "ClockOffset",
    "CollidingPilots",
    "Constellation",
    "Dropouts",
    "Frame",
    "GainSteps",
    "Interference",
    "Link",
    "PhaseNoise",
    "Pilots",
    "SlotPhase",
    "Spur",
    "TimingSteps",
    "ZeroPaddedLink",
    "equalize",
    "equalize_ici",
]
