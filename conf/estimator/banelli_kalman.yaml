# Banelli's baseline: the same filter at θ = 0.
defaults: [banelli, _self_]

label: Kalman
theta: 0.0
