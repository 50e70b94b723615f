"""Streams as plain tensors and numbers, and back."""
