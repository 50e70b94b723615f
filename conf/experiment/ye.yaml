# @package _global_
# Ye, "Kalman-filter for time-varying channel estimation in OFDM systems"; see docs/papers/ye.md.
defaults:
  - /estimator@estimators.ye: ye
  - /estimator@estimators.decided: ye
  - /estimator@estimators.ls: ls
  - /estimator@estimators.mmse: lmmse
  - /estimator@estimators.taps: kalman
  - /estimator@estimators.imm: imm
  - /estimator@estimators.perfect: perfect
  - override /link: comb
  - override /channel: exponential
  - _self_

snr: [0, 5, 10, 15, 20, 25, 30]
symbols: 300
runs: 24

link: {subcarriers: 128, prefix: 16, constellation: 16qam, pilots: {spacing: 4, offset: 2}}
channel: {paths: 5, decay: 0.0, doppler: 0.019}  # 132 Hz × 144 µs

estimators:
  decided: {label: Ye's Kalman on decisions, constellation: "${link.constellation}"}
  mmse: {label: MMSE}
  taps: {label: Tuned tap Kalman}
  imm: {label: IMMTracker}

settled: ["${share:${symbols},0.167}", null]
metrics:
  mse: {signal: mse, label: MSE, scale: log, window: "${settled}"}
  median: {signal: mse, label: Median MSE, scale: log, statistic: median, window: "${settled}"}
  lost: {signal: nmse, label: Lost lock, statistic: share_above, threshold: 1.0, window: [-20, null]}
  ber: {signal: ber, label: BER, scale: log, window: "${settled}"}

studies:
  main:
    metrics: [mse, median, lost, ber]
  paths:
    estimators: [ye]
    metrics: [mse, ber]
    sweep: {channel.paths: [5, 7, 9, 11, 13, 15], snr: [10, 20, 30]}

tables:
  mse: {study: main, estimators: [ye, decided, ls, mmse, taps, imm], metrics: [mse], across: snr, where: {snr: [0, 10, 20, 30]}, title: Figure 2}
  ber: {study: main, metrics: [ber], across: snr, where: {snr: [0, 10, 20, 30]}, title: Figure 3}
  lock: {study: main, estimators: [decided], metrics: [mse, median, lost], title: With decisions}
  paths: {study: paths, metrics: [mse, ber], across: snr, title: Figures 4 and 5}

figures:
  snr:
    title: "Figures 2 and 3: five paths"
    panels:
      - {study: main, metrics: [mse], estimators: [ye, decided, ls, mmse, taps, imm]}
      - {study: main, metrics: [ber]}
  paths:
    title: "Figures 4 and 5: more paths"
    panels:
      - {study: paths, metrics: [mse], x: channel.paths, x_label: Paths}
      - {study: paths, metrics: [ber], x: channel.paths, x_label: Paths}

claims:
  mse_ls:
    claim: MSE of LS over the filter's, 0 to 30 dB
    claimed: 10
    value: {study: main, estimator: ls, metric: mse, where: {snr: [0, 10, 20, 30]}}
    over: {estimator: ye}
    at_least: 8
    reason: A filter on each subcarrier averages only over time, and keeps the interpolation error.
    note: Here and below, 8 counts as tenfold.
  mse_mmse:
    claim: MSE of MMSE over the filter's, 0 to 30 dB
    claimed: 10
    value: {study: main, estimator: mmse, metric: mse, where: {snr: [0, 10, 20, 30]}}
    over: {estimator: ye}
    at_least: 8
    reason: MMSE fits five taps to 32 pilots, which gains more than averaging over time does.
  ber:
    claim: BER of LS over the filter's, 0 to 30 dB
    claimed: 10
    value: {study: main, estimator: ls, metric: ber, where: {snr: [0, 10, 20, 30]}}
    over: {estimator: ye}
    at_least: 8
    reason: No estimator could do it, as the next claim shows.
  limit:
    claim: The most that perfect CSI cuts the BER of LS is far from tenfold
    claimed: not in the paper
    value: {study: main, estimator: ls, metric: ber}
    over: {estimator: perfect}
    reduce: max
    at_most: 5
  ahead:
    claim: The filter's MSE is below that of LS, 0 to 20 dB
    claimed: above 1
    value: {study: main, estimator: ls, metric: mse, where: {snr: [0, 10, 20]}}
    over: {estimator: ye}
    at_least: 1
  taps:
    claim: MSE of LS over a tuned tap-domain filter's, at the worst SNR
    claimed: 10, for the paper's filter
    value: {study: main, estimator: ls, metric: mse}
    over: {estimator: taps}
    reduce: min
    at_least: 8
    note: This filter is not the paper's. It is given the Doppler, power delay profile and noise.
  paths_mse:
    claim: MSE with 15 paths over that with 5, at 10, 20 and 30 dB
    claimed: above 1
    value: {study: paths, estimator: ye, metric: mse, where: {channel.paths: 15}}
    over: {where: {channel.paths: 5}}
    at_least: 1
  paths_ber:
    claim: BER with 15 paths over that with 5, at 10, 20 and 30 dB
    claimed: above 1
    value: {study: paths, estimator: ye, metric: ber, where: {channel.paths: 15}}
    over: {where: {channel.paths: 5}}
    at_least: 1
