# Four taps that follow one exponential basis for half the run, and then another.
_target_: torchchan.channels.SwitchingBasisChannel
subcarriers: ${link.subcarriers}
prefix: ${link.prefix}
frequencies: [[-1, 0, 1], [-2, 0, 2]]
shares: [0.01, 0.98, 0.01]  # of each term; null fits the bases to Jakes fading
changes: ["${share:${symbols},0.5}"]
doppler: 0.01
delays: [0, 1, 2, 3]
powers: [1.0, 0.7943, 0.5012, 0.1259]  # 0, −1, −3 and −9 dB
