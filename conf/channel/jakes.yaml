# Rayleigh fading on six paths that lie between the samples.
_target_: torchchan.channels.FadingChannel
doppler: 0.02
changes: []
delays: [0.0, 0.7, 1.9, 3.2, 4.6, 6.3]
powers: [0.36, 0.26, 0.17, 0.11, 0.06, 0.04]
k_factor: 0.0
carrier_offset: 0.0
