_target_: torchchan.evaluation.bounds.WienerBound
label: Wiener bound
inputs: {statistics: statistics, noise_variance: noise_variance, used: used}
horizon: 0
slot: 1
smooth: false
