# Needs a preamble: link=preamble, or link.pilots.preamble=2 on any other.
_target_: torchchan.trackers.AshourTracker
label: Ashour IMM
inputs: {data: data}
subcarriers: ${link.subcarriers}
prefix: ${link.prefix}
constellation: ${link.constellation}
doppler: ${truth.doppler}
delays: ${truth.delays}
powers: ${truth.powers}
noise_variance: ${truth.noise_variance}
frequencies: [[-1, 0, 1], [-2, 0, 2]]
shares: null  # the paper's Yule-Walker model
stay: 0.98
forecast: false
preamble: 2
trainable: false
