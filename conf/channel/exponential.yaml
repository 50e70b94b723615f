_target_: torchchan.channels.exponential_channel
paths: 6
spacing: 1.0  # samples
decay: 2.0    # dB from one path to the next
doppler: 0.02
changes: []
carrier_offset: 0.0
