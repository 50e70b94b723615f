_target_: torchchan.trackers.learned.GRUTracker
label: GRU
subcarriers: null  # if null, training takes this and the rank from its data
rank: null
hidden: 24
