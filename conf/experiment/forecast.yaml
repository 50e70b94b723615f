# @package _global_
# IMMTracker.predict against the horizon, beside holding its last estimate and the Wiener predictor.
defaults:
  - /estimator@estimators.bound: bound
  - override /channel: jakes
  - _self_

snr: 15
symbols: 160
runs: 48
horizon: 1

estimators:
  imm:
    _target_: torchchan.evaluation.drivers.Forecast
    label: IMM forecast
    tracker: {_target_: torchchan.IMMTracker}
    steps: ${horizon}
  hold:
    _target_: torchchan.evaluation.drivers.Forecast
    label: Last estimate held
    tracker: {_target_: torchchan.IMMTracker}
    steps: ${horizon}
    hold: true
  bound: {label: Wiener predictor, horizon: "${horizon}"}

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: [-1, null]}
  stated: {signal: stated_nmse, label: Stated NMSE (dB), scale: db, window: [-1, null]}

studies:
  main:
    estimators: [imm, hold, bound]
    metrics: [nmse, stated]
    sweep: {horizon: [1, 2, 4, 8, 16, 32]}

tables:
  main: {study: main, metrics: [nmse], across: horizon}

figures:
  forecast:
    title: Forecast error at Doppler 0.02
    panels:
      - {study: main, metrics: [nmse], x: horizon, x_log: true, x_label: Symbols ahead}

claims:
  variance:
    claim: Stated variance less the real error (dB)
    claimed: within 1.5
    value: {study: main, estimator: imm, metric: stated}
    minus: {metric: nmse}
    at_least: -1.5
    at_most: 1.5
