"""What a tracker believes about a channel: fading poles, the bank of modes, BEM bases."""
