# An interferer as strong as the signal on six tones.
narrowband:
  _target_: torchchan.ofdm.Interference
  power: 0.0
  over: signal
  band: [9, 14]
  rate: 1.0
  duration: 1
  width: null
