blockage:
  _target_: torchchan.channels.Blockage
  at: ${share:${symbols},0.5}
  depth: 20.0  # dB
  ramp: 0
  until: null
  paths: null
