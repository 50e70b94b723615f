_target_: torchchan.trackers.learned.KalmanNetTracker
label: KalmanNet
subcarriers: null  # if null, training takes this and the rank from its data
rank: null
hidden: 28
