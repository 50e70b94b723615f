# 3GPP TR 38.901, in SI units.
_target_: torchchan.channels.tdl_channel
model: C
delay_spread: 3.0e-7
speed: 30.0
carrier_frequency: 3.5e+9
subcarrier_spacing: 3.0e+4
subcarriers: ${link.subcarriers}
prefix: ${link.prefix}
doppler: null  # replaces the speed if set
changes: []
carrier_offset: 0.0
