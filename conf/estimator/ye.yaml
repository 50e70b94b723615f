_target_: torchchan.trackers.YeTracker
label: Ye's Kalman
inputs: {received: occupied}
constellation: null
forgetting: 0.99
trainable: false
