# Two known symbols and then data alone, with real ICI.
defaults: [comb, _self_]

domain: time
pilots: {symbols: [], preamble: 2}
