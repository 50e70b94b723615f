"""Users' files in, estimates out."""

from torchchan.recordings.reader import read
from torchchan.recordings.recording import Recording
from torchchan.recordings.samples import open_samples

__all__ = ["Recording", "open_samples", "read"]
