# Four AR(2) taps that stand still within a symbol. Give doppler or coefficients.
_target_: torchchan.channels.AutoregressiveChannel
powers: [0.25, 0.25, 0.25, 0.25]
doppler: 0.01
coefficients: null
