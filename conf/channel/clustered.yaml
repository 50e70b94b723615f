# Four paths, each a narrow cluster of angles with a Doppler shift of its own.
_target_: torchchan.channels.FadingChannel
doppler: 0.014
changes: []
delays: [0.0, 1.9, 3.2, 6.3]
powers: [0.45, 0.3, 0.15, 0.1]
angles: [25, 140, 70, 110]  # degrees from the direction of travel
angle_spread: 1.0
carrier_offset: 0.0
