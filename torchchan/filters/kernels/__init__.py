"""The fused CPU path: independent problems run side by side in the lanes of one vector."""
