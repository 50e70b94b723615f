# Needs isolated pilots: link=fdkd.
_target_: torchchan.trackers.BanelliTracker
label: Banelli H∞
inputs: {data: data}
subcarriers: ${link.subcarriers}
prefix: ${link.prefix}
doppler: ${truth.doppler}
delays: ${truth.delays}
powers: ${truth.powers}
noise_variance: ${truth.noise_variance}
theta: 0.05
cap_theta: true  # ours: the paper's θ suits 20 dB, and diverges near 10 dB
forgetting: 0.995
terms: 5
band: 2
window_shift: 0.5
stay: 0.98
ici_reach: 8
trainable: false
