# Ashour's baseline: one Kalman filter on the union of the two bases.
defaults: [ashour, _self_]

label: Kalman, 5 terms
frequencies: [[-2, -1, 0, 1, 2]]
