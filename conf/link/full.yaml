# Every cell is a pilot, as in channel sounding.
defaults: [comb, _self_]

pilots: {spacing: 1}
