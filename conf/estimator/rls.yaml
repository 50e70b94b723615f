_target_: torchchan.trackers.RLSTracker
label: RLS
forgetting: 0.6
