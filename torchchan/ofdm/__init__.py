"""The OFDM link: constellations, pilots, the modem and equalisers."""

from torchchan.ofdm.constellation import Constellation
from torchchan.ofdm.equalizers import equalize, equalize_ici
from torchchan.ofdm.grid import Pilots, ResourceGrid
from torchchan.ofdm.link import Frame, Link
from torchchan.ofdm.modem import Modem

__all__ = [
    "Constellation",
    "Frame",
    "Link",
    "Modem",
    "Pilots",
    "ResourceGrid",
    "equalize",
    "equalize_ici",
]
