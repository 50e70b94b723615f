"""The LTE downlink (3GPP TS 36.211 and 36.212), as far as the MIB."""

from torchchan.standards.lte.following import demodulate
from torchchan.standards.lte.frame import Cell
from torchchan.standards.lte.frames import RadioFrames
from torchchan.standards.lte.link import LTELink
from torchchan.standards.lte.search import find_cells

__all__ = ["Cell", "LTELink", "RadioFrames", "demodulate", "find_cells"]
