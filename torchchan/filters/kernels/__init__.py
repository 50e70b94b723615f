"""The filters' fused CPU loops: independent problems run side by side in vector lanes."""
