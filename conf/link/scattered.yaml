# A sparse comb that moves from symbol to symbol.
defaults: [comb, _self_]

pilots: {spacing: 8, stagger: 2}
