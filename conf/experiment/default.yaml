# @package _global_
# The chosen estimator beside two baselines and what perfect knowledge allows.
defaults:
  - /estimator@estimators.ls: ls
  - /estimator@estimators.lmmse: lmmse
  - /estimator@estimators.bound: bound
  - /estimator@estimators.perfect: perfect
  - _self_

estimators:
  chosen: ${estimator}
  bound:
    smooth: ${oc.select:estimator.smooth,false}

# The first quarter of each half is left for settling.
windows:
  settled: ["${share:${symbols},0.125}", null]
  early: ["${share:${symbols},0.125}", "${share:${symbols},0.5}"]
  late: ["${share:${symbols},0.625}", "${symbols}"]

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: "${windows.settled}"}
  nmse_early: {signal: nmse, label: NMSE (dB), scale: db, window: "${windows.early}"}
  nmse_late: {signal: nmse, label: NMSE (dB), scale: db, window: "${windows.late}"}
  stated_nmse: {signal: stated_nmse, label: Stated NMSE (dB), scale: db, window: "${windows.settled}"}
  ber: {signal: ber, label: BER, scale: log, window: "${windows.settled}"}
  modes: {signal: mode_probability, label: Mode probability}

studies:
  main:
    estimators: [chosen, ls, lmmse, bound, perfect]
    metrics: [nmse, nmse_early, nmse_late, stated_nmse, ber]
    traces: [nmse, modes]

tables:
  main: {study: main, metrics: [nmse_early, nmse_late, ber]}

figures:
  snr:
    title: Channel error and bit errors against SNR
    panels:
      - {study: main, metrics: [nmse_early]}
      - {study: main, metrics: [nmse_late]}
      - {study: main, metrics: [ber]}
  time:
    title: Tracking through the run
    columns: 1
    panels:
      - {study: main, x: time, metrics: [nmse]}
      - {study: main, x: time, metrics: [modes]}
