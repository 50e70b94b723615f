_target_: torchchan.trackers.KalmanTracker
label: Kalman
doppler: ${truth.doppler}
delays: ${truth.delays}
powers: ${truth.powers}
noise_variance: ${truth.noise_and_ici}
pilot_energy: ${truth.pilot_energy}
trainable: false
