# The Doppler rises tenfold halfway through the run.
defaults: [jakes, _self_]

doppler: [0.005, 0.05]
changes: ["${share:${symbols},0.5}"]
