# @package _global_
# What IMMTracker gains from data cells, beside pilots alone and knowing every symbol.
defaults:
  - /estimator@estimators.pilots: imm
  - /estimator@estimators.data: imm
  - /estimator@estimators.all: bound
  - override /channel: jakes
  - _self_

snr: [-5, 0, 5, 10, 20, 30]
symbols: 150
runs: 8

estimators:
  pilots: {label: Pilots alone}
  data: {label: With data cells, constellation: "${link.constellation}"}
  all: {label: Bound with known data, inputs: {known: sent}}

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: [50, null]}

studies:
  main:
    estimators: [pilots, data]
    metrics: [nmse]
    sweep: {link.constellation: [bpsk, qpsk, 16qam, 64qam, 256qam]}
  limit:
    estimators: [pilots, data, all]
    metrics: [nmse]
    set: {snr: 20}

tables:
  main: {study: main, metrics: [nmse], across: snr}
  limit: {study: limit, metrics: [nmse]}

figures:
  decisions:
    title: Learning from data cells
    panels:
      - {study: main, metrics: [nmse], where: {link.constellation: qpsk}, title: QPSK}
      - {study: main, metrics: [nmse], where: {link.constellation: 256qam}, title: 256-QAM}

claims:
  gain:
    claim: Gain with QPSK at 20 dB (dB)
    claimed: 3 or more
    value: {study: limit, estimator: pilots, metric: nmse}
    minus: {estimator: data}
    at_least: 3
  harmless:
    claim: Least gain at any SNR and order (dB)
    claimed: -0.3 or more
    value: {study: main, estimator: pilots, metric: nmse}
    minus: {estimator: data}
    reduce: min
    at_least: -0.3
