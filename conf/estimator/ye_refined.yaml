# With the paper's last step, an MMSE refinement across frequency.
defaults: [ye, _self_]

label: Ye's Kalman, refined
delays: ${truth.delays}
powers: ${truth.powers}
