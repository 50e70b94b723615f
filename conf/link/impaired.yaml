# Noise bursts over half of the band, in a tenth of the symbols.
defaults: [comb, _self_]

_target_: torchchan.training.impairments.ImpairedLink
burst_rate: 0.1
burst_power: 20.0  # dB over the noise
burst_band: 0.5
impulse_rate: 0.0
phase_noise: 0.0
