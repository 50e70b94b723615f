# Two streams whose pilots share every other subcarrier under a cover code, as 5G's ports 0 and 1 do.
defaults: [comb, _self_]

subcarriers: 72
antennas: 2
streams: 2
pilots: {spacing: 2, cover: 2}
