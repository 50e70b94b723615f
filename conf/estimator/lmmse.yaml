_target_: torchchan.trackers.LMMSETracker
label: LMMSE
doppler: ${truth.doppler}
delays: ${truth.delays}
powers: ${truth.powers}
noise_variance: ${truth.noise_and_ici}
