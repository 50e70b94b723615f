"""The power delay profile, the Doppler and the noise level, estimated from pilots."""
