_target_: torchchan.trackers.HybridTracker
label: Hybrid
smooth: false
antenna_axes: 0
thorough: false
pretrained: true  # training too starts from the shipped weights, unless this is false
