_target_: torchchan.trackers.learned.NeuralIMMTracker
label: Neural IMM
subcarriers: null  # if null, training takes this and the rank from its data
rank: null
order: null
modes: null
hidden: 24
pretrained: true  # for evaluation; training starts afresh
