defaults: [kalman, _self_]

label: H∞
theta: 0.5
