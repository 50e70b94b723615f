_target_: torchchan.trackers.HybridTracker
label: Hybrid
smooth: false
antenna_axes: 0
pilot_symbols: null  # for a smoother, the only symbols of a call with pilots, such as [2, 11]
thorough: false  # has no effect
pretrained: true  # training too starts from the shipped weights, unless this is false
