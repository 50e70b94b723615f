_target_: torchchan.trackers.imm.IMMTracker
label: IMM
smooth: false
constellation: null
