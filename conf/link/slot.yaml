# Six resource blocks in 14-symbol slots, with pilots (DMRS) in symbols 2 and 11, as in 5G NR.
defaults: [comb, _self_]

subcarriers: 72
prefix: 6
pilots: {spacing: 2, period: 14, symbols: [2, 11]}
