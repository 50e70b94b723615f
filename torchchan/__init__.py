"""Tracking of time-varying OFDM channels in PyTorch."""
