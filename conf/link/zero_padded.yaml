# Multiband OFDM: zeros in place of a cyclic prefix, one known symbol, and then only data.
_target_: torchchan.ofdm.ZeroPaddedLink
subcarriers: 128
prefix: 32
guard: [0, 0]
dc_null: false
constellation: qpsk
snr: ${snr}
per_bit: false
antennas: 1
streams: 1
double: false
pilots:
  _target_: torchchan.ofdm.Pilots
  spacing: 4
  symbols: []
  preamble: 1
