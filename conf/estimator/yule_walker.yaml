defaults: [lmmse, _self_]

_target_: torchchan.trackers.learned.yule_walker.YuleWalkerTracker
label: Yule-Walker AR(2)
