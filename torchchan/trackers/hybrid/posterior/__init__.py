"""The linear estimate of a window, given its statistics."""
