"""Users' files in, estimates out."""

from torchchan.recordings.reader import read
from torchchan.recordings.recording import Recording

__all__ = ["Recording", "read"]
