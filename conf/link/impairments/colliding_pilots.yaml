colliding_pilots:
  _target_: torchchan.ofdm.CollidingPilots
  power: -10.0  # dB over the signal
  period: 140
