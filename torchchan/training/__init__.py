"""Training of trackers in Lightning, behind ``torchchan-train``."""
