clock:
  _target_: torchchan.ofdm.ClockOffset
  ppm: 20.0
  follow: false  # whether the FFT window follows in whole samples
