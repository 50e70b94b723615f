# One still path of unit gain and unknown phase.
_target_: torchchan.channels.FadingChannel
doppler: 0.0
k_factor: .inf
carrier_offset: 0.0
