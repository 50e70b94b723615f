"""What departs from white noise, and from a channel with the same statistics on all tones."""
