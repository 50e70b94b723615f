birth:
  _target_: torchchan.channels.PathBirth
  path: 1
  at: ${share:${symbols},0.5}
  ramp: 0
