"""Vector lanes, blocks and compiling: the toolkit under every fused CPU loop."""
