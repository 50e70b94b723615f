# @package _global_
# IMMTracker against the causal Wiener bound: steady, at the start and after a jump.
defaults:
  - /estimator@estimators.imm: imm
  - /estimator@estimators.ls: ls
  - /estimator@estimators.bound: bound
  - override /channel: jakes
  - _self_

snr: [5, 20]
runs: 8
grid: narrow
grids:
  narrow: {subcarriers: 48, spacing: 1, delays: [0.4, 1.3, 2.9, 3.6, 5.2, 7.7]}
  middle: {subcarriers: 64, spacing: 4, delays: [0.0, 0.7, 1.9, 3.2, 4.6, 6.3]}
  wide: {subcarriers: 128, spacing: 4, delays: [0.6, 2.8, 5.5, 8.1, 11.4, 14.3]}
link:
  subcarriers: ${grids.${grid}.subcarriers}
  pilots: {spacing: "${grids.${grid}.spacing}"}
channel:
  delays: ${grids.${grid}.delays}

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: [300, 600]}
  stated: {signal: stated_nmse, label: Stated NMSE (dB), scale: db, window: [300, 600]}
  first: {signal: nmse, label: NMSE (dB), scale: db, window: [0, 1]}
  early: {signal: nmse, label: NMSE (dB), scale: db, window: [1, 16]}
  after: {signal: nmse, label: NMSE (dB), scale: db, window: [320, 360]}

studies:
  steady:
    estimators: [imm, bound]
    metrics: [nmse, stated]
    sweep: {grid: [narrow, middle, wide], channel.doppler: [0.003, 0.015, 0.08]}
  start:
    estimators: [imm, ls]
    metrics: [first, early]
    set: {symbols: 16, runs: 32}
    sweep: {grid: [narrow, middle, wide]}
  jump:
    estimators: [imm, bound]
    metrics: [after]
    traces: [after]
    set: {grid: middle, symbols: 360, runs: 16, channel.doppler: [0.004, 0.06], channel.changes: [300]}

tables:
  steady: {study: steady, metrics: [nmse], across: channel.doppler}
  start: {study: start, metrics: [first, early]}
  jump: {study: jump, metrics: [after]}

figures:
  bound:
    title: With no channel statistics, beside the bound
    panels:
      - {study: steady, metrics: [nmse], x: channel.doppler, x_log: true, x_label: Doppler, where: {grid: middle}}
      - {study: jump, metrics: [after], x: time, title: "Doppler 0.004, then 0.06"}

claims:
  mean:
    claim: Mean distance from the bound (dB)
    claimed: 1.0 at most
    value: {study: steady, estimator: imm, metric: nmse}
    minus: {estimator: bound}
    reduce: mean
    at_most: 1.0
  worst:
    claim: Largest distance from the bound (dB)
    claimed: 1.75 at most
    value: {study: steady, estimator: imm, metric: nmse}
    minus: {estimator: bound}
    reduce: max
    at_most: 1.75
  variance:
    claim: Stated variance less the real error (dB)
    claimed: within 1.5
    value: {study: steady, estimator: imm, metric: stated}
    minus: {metric: nmse}
    at_least: -1.5
    at_most: 1.5
  first:
    claim: Error less that of LS at the first pilot symbol (dB)
    claimed: 0 at most
    value: {study: start, estimator: imm, metric: first}
    minus: {estimator: ls}
    reduce: max
    at_most: 0
  jump:
    claim: Distance from the bound 20 to 60 symbols after a fifteenfold jump (dB)
    claimed: 2 at most
    value: {study: jump, estimator: imm, metric: after}
    minus: {estimator: bound}
    reduce: max
    at_most: 2
