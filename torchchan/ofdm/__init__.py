"""The OFDM link: constellations, pilots, the modem and equalisers."""

from torchchan.ofdm.constellation import Constellation
from torchchan.ofdm.equalizers import equalize, equalize_ici
from torchchan.ofdm.grid import Pilots
from torchchan.ofdm.link import Frame, Link
from torchchan.ofdm.padded import ZeroPaddedLink

__all__ = [
    "Constellation",
    "Frame",
    "Link",
    "Pilots",
    "ZeroPaddedLink",
    "equalize",
    "equalize_ici",
]
