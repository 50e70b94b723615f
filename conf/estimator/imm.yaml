_target_: torchchan.trackers.IMMTracker
label: IMM
inputs: {received: occupied}  # so that guards are never taken for data
smooth: false
constellation: null
antenna_axes: 0

# What you know, if anything; it finds the rest.
doppler: null
noise_variance: null
delays: null
powers: null
