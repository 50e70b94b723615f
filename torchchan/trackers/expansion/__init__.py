"""What the trackers of channels that move within a symbol have in common."""
