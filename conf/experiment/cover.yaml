# @package _global_
# Two streams under a cover code, fitted jointly or despread, as the delay spread grows.
defaults:
  - /estimator@estimators.joint: imm
  - /estimator@estimators.ls: ls
  - /estimator@estimators.bound: bound
  - override /link: cover
  - override /channel: tdl
  - _self_

snr: [10, 30]
symbols: 168
runs: 4
link:
  prefix: 20
  pilots: {period: 7, symbols: [2]}

estimators:
  joint: {label: IMM, antenna_axes: 2}
  despread:
    _target_: torchchan.evaluation.drivers.Despreading
    label: IMM after despreading
    tracker: {_target_: torchchan.IMMTracker, antenna_axes: 2}

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: [84, null]}
  stated: {signal: stated_over_real, label: Stated over real (dB), scale: db, window: [84, null]}

studies:
  main:
    estimators: [joint, despread, ls, bound]
    metrics: [nmse, stated]
    sweep: {channel.delay_spread: [30e-9, 300e-9, 1e-6]}

tables:
  main: {study: main, metrics: [nmse], across: channel.delay_spread}
  stated: {study: main, metrics: [stated], across: channel.delay_spread}

figures:
  cover:
    title: Two streams under a cover code on TDL-C
    panels:
      - {study: main, metrics: [nmse], x: channel.delay_spread, x_label: Delay spread (s)}

claims:
  gain:
    claim: Error less that after despreading, where it gains most (dB)
    claimed: −8 at most
    value: {study: main, estimator: joint, metric: nmse}
    minus: {estimator: despread}
    reduce: min
    at_most: -8
  loss:
    claim: The same where it gains least (dB)
    claimed: 1 at most
    value: {study: main, estimator: joint, metric: nmse}
    minus: {estimator: despread}
    reduce: max
    at_most: 1
