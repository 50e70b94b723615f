# @package _global_
# A 5G-like receiver that smooths each slot with all slots before it, scored after 20 slots.
defaults:
  - /estimator@estimators.bound: bound
  - override /link: slot
  - override /channel: tdl
  - _self_

snr: [10, 20]
symbols: 336
runs: 32
link:
  pilots: {spacing: 1}

estimators:
  imm:
    _target_: torchchan.evaluation.drivers.SlotBySlot
    label: IMM, slot by slot
    tracker: {_target_: torchchan.IMMTracker, smooth: true}
    slot: 14
  bound: {label: Slot smoother's bound, slot: 14}

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: [280, null]}

studies:
  main:
    estimators: [imm, bound]
    metrics: [nmse]
    traces: [nmse]
    sweep: {channel.speed: [3, 30, 60]}

tables:
  main: {study: main, metrics: [nmse], across: channel.speed}

figures:
  slots:
    title: TDL-C, 300 ns, 3.5 GHz
    panels:
      - {study: main, metrics: [nmse], x: channel.speed, x_label: Speed (m/s)}
      - {study: main, metrics: [nmse], x: time}

claims:
  bound:
    claim: Largest distance from the bound (dB)
    claimed: 1.75 at most
    value: {study: main, estimator: imm, metric: nmse}
    minus: {estimator: bound}
    reduce: max
    at_most: 1.75
