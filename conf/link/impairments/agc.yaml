agc:
  _target_: torchchan.ofdm.GainSteps
  decibels: 6.0
  period: 100
