_target_: torchchan.trackers.DirectedRLSTracker
label: Directed RLS
inputs: {received: occupied}
constellation: ${link.constellation}
forgetting: 0.9
taps: ${link.prefix}  # null for a filter on each subcarrier
