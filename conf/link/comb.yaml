# A pilot on every fourth subcarrier of every symbol. The other links start from this one.
_target_: torchchan.ofdm.Link
subcarriers: 64
prefix: 16
guard: [0, 0]
dc_null: false
constellation: qpsk
snr: ${snr}
per_bit: false
antennas: 1
streams: 1
domain: frequency
ici_reach: 0
double: false
impairments: {}  # add some with +link/impairments=[clock,spur]
pilots:
  _target_: torchchan.ofdm.Pilots
  spacing: 4
  period: 1
  symbols: [0]
  offset: 0
  stagger: 0
  preamble: 0
  power: 1.0
  isolation: 0
  width: 1
  cover: 1
