_target_: torchchan.evaluation.genie.Genie
label: Genie
inputs:
  statistics: statistics
  noise_variance: noise_variance
  used: used
  offsets: offsets
  cell_noise: cell_noise
prefix: ${link.prefix}
