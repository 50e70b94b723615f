phase_noise:
  _target_: torchchan.ofdm.PhaseNoise
  degrees: 1.0  # a symbol
