_target_: torchchan.trackers.learned.NeuralHInfinityTracker
label: Neural H∞
subcarriers: null  # if null, training takes this and the rank from its data
rank: null
order: 2
hidden: 24
theta: 0.5
