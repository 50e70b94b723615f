# Five isolated pilots (frequency-domain Kronecker deltas) on 256 subcarriers, with real ICI.
# Each has the energy of the nine subcarriers that it takes up.
defaults: [comb, _self_]

subcarriers: 256
guard: [6, 6]
domain: time
pilots: {spacing: 51, offset: 20, isolation: 4, power: 9.0}
