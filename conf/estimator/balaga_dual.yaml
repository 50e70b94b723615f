_target_: torchchan.trackers.BalagaDualTracker
label: Dual Kalman
inputs: {received: occupied, samples: samples, data: data}
taps: 8
order: 2
theta: 0.0
noise_variance: null
constellation: ${link.constellation}
whole_symbol: false
predictive: false
trainable: false
