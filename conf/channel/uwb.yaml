# IEEE 802.15.3a, with Jakes fading on each tap. It suits link=zero_padded.
_target_: torchchan.channels.UWBChannel
model: CM1
doppler: 1.0e-4
changes: []
bandwidth: 528.0e+6  # Hz
taps: 128
shadowing: 0.0       # dB
