# The configured link and channel, at any speed.
draws: 8
vary:
  channel.doppler: {log_uniform: [0.003, 0.1]}
scenarios: {}
