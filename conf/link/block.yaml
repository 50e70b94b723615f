# Every fourth symbol is all pilots.
defaults: [comb, _self_]

pilots: {spacing: 1, period: 4}
