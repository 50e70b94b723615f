_target_: torchchan.trackers.BalagaTracker
label: Prefix Kalman
inputs: {received: occupied, samples: samples, data: data}
delays: ${truth.delays}
powers: ${truth.powers}
noise_variance: ${truth.noise_variance}
doppler: ${truth.doppler}
coefficients: null
process_variance: null
theta: 0.0
constellation: ${link.constellation}
whole_symbol: false
predictive: false
trainable: false
