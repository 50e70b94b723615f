# Ten known symbols in every hundred, in the time domain, so that the prefix can be observed.
defaults: [comb, _self_]

subcarriers: 128
domain: time
pilots: {spacing: 1, period: 100, symbols: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]}
