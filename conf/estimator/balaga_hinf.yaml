defaults: [balaga, _self_]

label: Prefix H∞
theta: 0.1
noise_variance: 0.1
process_variance: 0.1
