dropouts:
  _target_: torchchan.ofdm.Dropouts
  rate: 0.02
  duration: 2
