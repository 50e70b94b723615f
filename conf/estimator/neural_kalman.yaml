_target_: torchchan.trackers.learned.NeuralKalmanTracker
label: Neural Kalman
subcarriers: null  # if null, training takes this and the rank from its data
rank: null
order: 2
hidden: 24
