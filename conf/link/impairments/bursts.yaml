# A neighbour that uses each resource block in a random third of the slots.
bursts:
  _target_: torchchan.ofdm.Interference
  power: 15.0
  over: noise
  band: null
  rate: 0.333
  duration: 14
  width: 12
