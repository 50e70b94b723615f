# @package _global_
# The error floor of Balaga's receiver at fdT 0.01, and its removal; see docs/papers/balaga.md.
defaults:
  - /estimator@estimators.imm: imm
  - /estimator@estimators.thesis: balaga
  - /estimator@estimators.predictive: balaga
  - /estimator@estimators.perfect: perfect
  - override /link: training
  - override /channel: autoregressive
  - _self_

snr: [10, 20, 30, 40]
symbols: 300
runs: 128  # 8.8 million data bits per point, and about 110 errors with perfect CSI at 40 dB
batch: 64

channel: {powers: [1.0, 1.0, 1.0, 1.0], doppler: 0.01}

estimators:
  imm: {label: IMMTracker, constellation: "${link.constellation}"}
  thesis: {label: Thesis's Kalman}
  predictive: {label: Predictive Kalman, whole_symbol: true, predictive: true}

trained: [10, null]
metrics:
  ber: {signal: ber, label: BER, scale: log}
  msee: {signal: mse, label: MSEE, scale: log, window: "${trained}"}
  median: {signal: mse, label: Median MSEE, scale: log, statistic: median, window: "${trained}"}
  lost: {signal: nmse, label: Lost lock, statistic: share_above, threshold: 0.1, window: "${trained}"}

studies:
  main:
    metrics: [ber, msee, median, lost]

tables:
  main: {study: main, metrics: [ber, msee, median, lost]}

figures:
  floor:
    title: The error floor at fdT 0.01
    panels:
      - {study: main, metrics: [ber]}
      - {study: main, metrics: [msee], estimators: [imm, thesis, predictive]}

claims:
  imm:
    claim: BER of IMMTracker over that with perfect CSI, 10 to 40 dB
    claimed: 1.3 or less
    value: {study: main, estimator: imm, metric: ber}
    over: {estimator: perfect}
    at_most: 1.3
  predictive:
    claim: BER of the predictive Kalman receiver over that with perfect CSI
    claimed: 1.3 or less
    value: {study: main, estimator: predictive, metric: ber}
    over: {estimator: perfect}
    at_most: 1.3
    note: Like the thesis's Kalman filter, it is given the model and the noise.
  thesis:
    claim: The thesis's receiver has a floor, as its BER at 40 dB shows
    claimed: 0.0084
    value: {study: main, estimator: thesis, metric: ber, where: {snr: 40}}
    at_least: 0.001
