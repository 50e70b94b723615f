"""Trackers' parts for a basis expansion model (BEM) of fading within a symbol."""
