# 802.11a/g: two training symbols, then four pilots in each. A run is one packet. With data=, it
# receives a capture, and none of these keys counts.
_target_: torchchan.standards.wifi.WiFiLink
subcarriers: 64
prefix: 16
streams: 1
antennas: 1
constellation: qpsk
snr: ${snr}
per_bit: false
domain: frequency
ici_reach: 0
double: false
impairments: {}
