defaults: [balaga_dual, _self_]

label: Dual H∞
theta: 0.1
