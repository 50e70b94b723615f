# HST-SFN of 3GPP TS 38.101-4, in SI units.
_target_: torchchan.channels.HighSpeedTrainChannel
speed: 138.9
max_doppler: 1667.0
mast_spacing: 700.0
mast_offset: 150.0
position: null  # past a mast; midway between two if null
subcarrier_spacing: 3.0e+4
subcarriers: ${link.subcarriers}
prefix: ${link.prefix}
