timing_steps:
  _target_: torchchan.ofdm.TimingSteps
  samples: 1.0
  period: 100
