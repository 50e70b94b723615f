"""The tracker that is told nothing."""

from torchchan.trackers.imm.tracker import IMMTracker

__all__ = ["IMMTracker"]
