spur:
  _target_: torchchan.ofdm.Spur
  power: 0.0  # dB over the signal
  tone: 0
