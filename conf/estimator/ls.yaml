_target_: torchchan.trackers.LSTracker
label: LS
