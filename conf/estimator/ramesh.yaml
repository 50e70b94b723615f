_target_: torchchan.trackers.RameshTracker
label: Static/dynamic IMM
inputs: {received: occupied}
doppler: ${truth.doppler}
delays: ${truth.delays}
powers: ${truth.powers}
noise_variance: ${truth.noise_and_ici}
subcarriers: ${link.subcarriers}
constellation: ${link.constellation}
taps: null
modes: [static, dynamic]
stay: 0.99
process_noise: tuned  # ours; the paper's is yule_walker
trainable: false
