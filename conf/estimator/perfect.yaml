_target_: torchchan.trackers.PerfectTracker
label: Perfect CSI
inputs: {channel: channel, ici: ici}
