# A neighbour on a third of a band of 64 tones.
neighbour:
  _target_: torchchan.ofdm.Interference
  power: 15.0
  over: noise
  band: [4, 24]
  rate: 1.0
  duration: 1
  width: null
