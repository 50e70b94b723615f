# @package _global_
# Ye, "Kalman-filter for time-varying channel estimation in OFDM systems"; see docs/papers/ye.md.
defaults:
  - /estimator@estimators.paper: ye_refined
  - /estimator@estimators.decided: ye_refined
  - /estimator@estimators.ye: ye_refined
  - /estimator@estimators.unrefined: ye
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
  paper: {label: "Ye, as in the paper", process_noise: yule_walker}
  decided:
    label: Ye, as in the paper, on decisions
    process_noise: yule_walker
    constellation: ${link.constellation}
  ye: {label: "Ye, with our tuned Q"}
  unrefined: {label: "Ye, with our tuned Q and no refinement"}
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
    estimators: [paper, ye]
    metrics: [mse, ber]
    sweep: {channel.paths: [5, 7, 9, 11, 13, 15], snr: [10, 20, 30]}

tables:
  mse: {study: main, estimators: [paper, decided, ye, unrefined, ls, mmse, taps, imm], metrics: [mse], across: snr, where: {snr: [0, 10, 20, 30]}, title: Figure 2}
  ber: {study: main, metrics: [ber], across: snr, where: {snr: [0, 10, 20, 30]}, title: Figure 3}
  lock: {study: main, estimators: [decided], metrics: [mse, median, lost], title: With decisions}
  paths: {study: paths, metrics: [mse, ber], across: snr, title: Figures 4 and 5}

figures:
  snr:
    title: "Figures 2 and 3: five paths"
    panels:
      - {study: main, metrics: [mse], estimators: [paper, decided, ye, ls, mmse, imm]}
      - {study: main, metrics: [ber], estimators: [paper, decided, ye, ls, mmse, imm, perfect]}
  paths:
    title: "Figures 4 and 5: more paths"
    panels:
      - {study: paths, metrics: [mse], x: channel.paths, x_label: Paths}
      - {study: paths, metrics: [ber], x: channel.paths, x_label: Paths}

claims:
  mse_ls: &mse_ls
    claim: MSE of LS over the filter's, at 0, 10, 20 and 30 dB
    claimed: 10
    value: {study: main, estimator: ls, metric: mse, where: &four {snr: [0, 10, 20, 30]}}
    over: {estimator: paper}
    at_least: 8
  mse_ls_decided:
    <<: *mse_ls
    claim: The same, with decisions as the observations
    over: {estimator: decided}
  mse_ls_tuned: {<<: *mse_ls, change: tuned Q, over: {estimator: ye}}
  mse_mmse: &mse_mmse
    <<: *mse_ls
    claim: MSE of MMSE over the filter's
    value: {study: main, estimator: mmse, metric: mse, where: *four}
  mse_mmse_tuned: {<<: *mse_mmse, change: tuned Q, over: {estimator: ye}}
  ber: &ber
    <<: *mse_ls
    claim: BER of LS over the filter's
    value: {study: main, estimator: ls, metric: ber, where: *four}
  ber_tuned: {<<: *ber, change: tuned Q, over: {estimator: ye}}
  limit:
    <<: *ber
    change: perfect CSI in its place
    over: {estimator: perfect}
    reason: So no estimator could cut the BER tenfold.
  ber_mmse:
    <<: *ber
    claim: BER of MMSE over the filter's
    value: {study: main, estimator: mmse, metric: ber, where: *four}
  ahead: &ahead
    claim: The filter is always ahead of LS (ratio of MSEs)
    claimed: above 1
    value: {study: main, estimator: ls, metric: mse, where: *four}
    over: {estimator: paper}
    at_least: 1
  ahead_of_mmse: &ahead_of_mmse
    <<: *ahead
    claim: The filter is always ahead of MMSE (ratio of MSEs)
    value: {study: main, estimator: mmse, metric: mse, where: *four}
    reason: The paper's Q makes the filter lag, and no refinement across frequency removes a lag.
  ahead_of_mmse_tuned:
    <<: *ahead_of_mmse
    change: tuned Q
    over: {estimator: ye}
    reason: At high SNR there is next to nothing to gain by averaging over time.
  taps: {<<: *mse_ls, change: a tuned Kalman filter on the taps in its place, over: {estimator: taps}}
  paths_mse:
    claim: MSE with 15 paths over that with 5, at 10, 20 and 30 dB
    claimed: above 1
    value: {study: paths, estimator: paper, metric: mse, where: {channel.paths: 15}}
    over: {where: {channel.paths: 5}}
    at_least: 1
  paths_ber:
    claim: BER with 15 paths over that with 5, at 10, 20 and 30 dB
    claimed: above 1
    value: {study: paths, estimator: paper, metric: ber, where: {channel.paths: 15}}
    over: {where: {channel.paths: 5}}
    at_least: 1
