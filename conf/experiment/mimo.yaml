# @package _global_
# Four streams to four antennas, whose statistics are learned together or apart.
defaults:
  - /estimator@estimators.shared: imm
  - /estimator@estimators.apart: imm
  - /estimator@estimators.ls: ls
  - /estimator@estimators.bound: bound
  - /estimator@estimators.perfect: perfect
  - override /channel: jakes
  - _self_

snr: [0, 10, 20]
symbols: 160
runs: 4
link: {antennas: 4, streams: 4, pilots: {spacing: 1, period: 2}}

estimators:
  shared: {label: IMM, antenna_axes: 2}
  apart: {label: IMM on each antenna}

metrics:
  early: {signal: nmse, label: NMSE (dB), scale: db, window: [0, 16]}
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: [80, null]}
  ber: {signal: ber, label: BER, scale: log, window: [80, null]}

studies:
  main:
    estimators: [shared, apart, ls, bound, perfect]
    metrics: [early, nmse, ber]

tables:
  main: {study: main, metrics: [early, nmse, ber]}

figures:
  mimo:
    title: 4 × 4 with an LMMSE equaliser
    panels:
      - {study: main, metrics: [early]}
      - {study: main, metrics: [nmse]}
      - {study: main, metrics: [ber]}

claims:
  bound:
    claim: Largest distance from the bound (dB)
    claimed: 1.75 at most
    value: {study: main, estimator: shared, metric: nmse}
    minus: {estimator: bound}
    reduce: max
    at_most: 1.75
