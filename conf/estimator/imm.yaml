_target_: torchchan.trackers.IMMTracker
label: IMM
inputs: {received: occupied, data: data}  # so that guards and empty cells are never decided
smooth: false
constellation: null
antenna_axes: 0
processes: 1  # more share the runs of a batch among the cores

# What you know, if anything; it finds the rest.
doppler: null
noise_variance: null
delays: null
powers: null
delay_range: null  # such as [0, 16]: the samples within which the paths lie
