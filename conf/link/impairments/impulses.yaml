# Impulses that cover one symbol in fifty.
impulses:
  _target_: torchchan.ofdm.Interference
  power: 10.0
  over: signal
  band: null
  rate: 0.02
  duration: 1
  width: null
