_target_: torchchan.trackers.YeTracker
label: Ye's Kalman
inputs: {received: occupied}
constellation: null
forgetting: 0.99
delays: null  # ye_refined gives these, for the refinement across frequency
powers: null
process_noise: tuned  # ours; the paper's is yule_walker
trainable: false
