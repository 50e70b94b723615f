death:
  _target_: torchchan.channels.PathDeath
  path: 0
  at: ${share:${symbols},0.5}
  ramp: 0
