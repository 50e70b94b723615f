# The first path has a line of sight.
defaults: [jakes, _self_]

k_factor: 10.0
los_cosine: 0.7
