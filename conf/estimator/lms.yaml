_target_: torchchan.trackers.LMSTracker
label: LMS
step: 0.5
