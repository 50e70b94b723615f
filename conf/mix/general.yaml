# A wide range of speeds, power delay profiles, pilots and impairments.
draws: 8  # in each batch

# Each draw sets these keys, and then those of one scenario.
vary:
  snr: {uniform: [0, 25]}
  link._target_: torchchan.training.impairments.ImpairedLink
  link.pilots.spacing: {choice: [4, 4, 4, 3, 2]}
  link.pilots.stagger: {choice: [0, 0, 1]}
  link.pilots.period: {choice: [1, 1, 1, 1, 2]}
  channel:
    _target_: torchchan.channels.exponential_channel
    doppler: {log_uniform: [0.002, 0.1]}
    paths: {choice: [2, 4, 6, 8]}
    spacing: {uniform: [0.3, 1.3]}
    decay: {uniform: [0, 3]}

scenarios:
  jakes: {}
  line_of_sight:
    channel.k_factor: {log_uniform: [1, 30]}
    channel.los_cosine: {uniform: [-1, 1]}
  bursts:
    link.burst_rate: {uniform: [0.02, 0.15]}
    link.burst_power: {uniform: [8, 25]}
    link.burst_band: {choice: [1.0, 0.5, 0.2]}
  impulses:
    link.impulse_rate: {log_uniform: [0.005, 0.05]}
    link.burst_power: {uniform: [10, 25]}
  phase_noise:
    link.phase_noise: {log_uniform: [0.002, 0.03]}
