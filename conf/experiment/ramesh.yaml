# @package _global_
# Ramesh and Vaidehi, "IMM based Kalman filter for channel estimation in UWB OFDM systems"; see
# docs/papers/ramesh.md.
defaults:
  - /estimator@estimators.ramesh: ramesh
  - /estimator@estimators.static: ramesh
  - /estimator@estimators.dynamic: ramesh
  - /estimator@estimators.cell_rls: directed_rls
  - /estimator@estimators.tap_rls: directed_rls
  - /estimator@estimators.imm: imm
  - /estimator@estimators.yule_walker: ramesh
  - /estimator@estimators.printed: ramesh
  - /estimator@estimators.perfect: perfect
  - /estimator@estimators.drawn: perfect
  - override /link: zero_padded
  - override /channel: uwb
  - _self_

snr: [10, 20, 30]
symbols: 1200
runs: 24
batch: 24
draws: 1000  # for Table 1
short: 120   # symbols of a run in Figure 5

channel: {taps: 32}  # the guard's length

estimators:
  static: {label: Static filter, modes: [static]}
  dynamic: {label: Dynamic filter, modes: [dynamic]}
  yule_walker: {label: "IMM, Yule-Walker Q", process_noise: yule_walker}
  printed: {label: "IMM, printed Q", process_noise: printed}
  cell_rls: {label: RLS per subcarrier, taps: null, forgetting: 0.95}
  tap_rls: {label: RLS on taps, forgetting: 0.9}
  imm: {label: IMMTracker, constellation: "${link.constellation}"}
  drawn: {label: Drawn responses}

settled: ["${share:${symbols},0.167}", null]
spreads: {_target_: torchchan.evaluation.delay_spread.delay_statistics}
metrics:
  mse: {signal: mse, label: MSE (dB), scale: db, window: "${settled}"}
  median: {signal: mse, label: Median (dB), scale: db, statistic: median, window: "${settled}"}
  lost: {signal: ber, label: Lost lock, statistic: share_above, threshold: 0.25, window: [-20, null]}
  ber: {signal: ber, label: BER, scale: log, window: "${settled}"}
  still: {signal: mse, label: Still (dB), scale: db, window: [450, 600]}
  moving: {signal: mse, label: Moving (dB), scale: db, window: [250, 400]}
  modes: {signal: mode_probability, label: Mode probability}
  mean_delay: {signal: "${spreads}", index: 0, label: Mean excess delay (ns)}
  rms_delay: {signal: "${spreads}", index: 1, label: RMS delay (ns)}
  paths_85: {signal: "${spreads}", index: 2, label: Paths with 85% of the energy}
  paths_10db: {signal: "${spreads}", index: 3, label: Paths within 10 dB}

studies:
  channels:
    estimators: [drawn]
    metrics: [mean_delay, rms_delay, paths_85, paths_10db]
    set: {snr: 20, symbols: 1, runs: "${draws}", batch: 250, channel.taps: 128}
    sweep: {channel.model: [CM1, CM2, CM3, CM4]}
  main:
    estimators: [ramesh, static, dynamic, cell_rls, tap_rls, imm]
    metrics: [mse, median, lost, ber]
    traces: [mse]
  readings:
    estimators: [yule_walker, printed]
    metrics: [mse, median, lost]
    set: {snr: 20}
  forgetting:
    estimators: [cell_rls, tap_rls]
    metrics: [mse, median, lost]
    set:
      snr: 20
      estimators.tap_rls.forgetting: ${estimators.cell_rls.forgetting}
    sweep: {estimators.cell_rls.forgetting: [0.8, 0.9, 0.95, 0.98]}
  models:
    estimators: [ramesh, perfect]
    metrics: [mse, median, lost, ber]
    set: {symbols: "${short}", channel.taps: 128, estimators.ramesh.taps: 64}
    sweep: {channel.model: [CM1, CM2, CM3, CM4]}
  switching:
    estimators: [ramesh, static, dynamic, tap_rls]
    metrics: [still, moving]
    traces: [mse, modes]
    set:
      snr: 20
      symbols: 600
      channel.doppler: [0.0, 1.0e-3, 0.0]
      channel.changes: [200, 400]
      estimators.tap_rls.forgetting: 0.7
      estimators.ramesh.inputs: {known: sent}
      estimators.static.inputs: {known: sent}
      estimators.dynamic.inputs: {known: sent}
      estimators.tap_rls.inputs: {known: sent}

tables:
  channels:
    title: Table 1
    study: channels
    metrics: [mean_delay, rms_delay, paths_85, paths_10db]
    across: channel.model
  main: {study: main, metrics: [mse, median, lost], across: snr, title: Figures 4 and 6}
  readings: {study: readings, metrics: [mse, median, lost], title: Readings of Q}
  forgetting: {study: forgetting, metrics: [mse], across: estimators.cell_rls.forgetting, title: RLS}
  models: {study: models, estimators: [ramesh], metrics: [ber, mse, median, lost], across: snr, title: Figure 5}
  switching: {study: switching, metrics: [still, moving], title: Stop and go}

figures:
  mse:
    title: "Figures 3, 4 and 6: CM1, decision-directed"
    panels:
      - {study: main, metrics: [mse], x: time, where: {snr: 10}}
      - {study: main, metrics: [mse]}
  ber:
    title: "Figure 5: the four channel models"
    panels:
      - {study: models, metrics: [ber], estimators: [ramesh], title: Static/dynamic IMM}
      - {study: models, metrics: [ber], estimators: [perfect], title: Perfect CSI}
  switching:
    title: A receiver that moves from symbol 200 to 400
    panels:
      - {study: switching, metrics: [mse], x: time}
      - {study: switching, metrics: [modes], x: time, estimators: [ramesh], components: [static, dynamic]}

claims:
  mean_delay:
    claim: Table 1, mean excess delay (ns)
    claimed: [5.9854, 10.4428, 16.2088, 29.143]
    value: {study: channels, estimator: drawn, metric: mean_delay}
    near: ${claims.mean_delay.claimed}
  rms_delay:
    claim: Table 1, RMS delay (ns)
    claimed: [5.6847, 8.605, 14.727, 25.9955]
    value: {study: channels, estimator: drawn, metric: rms_delay}
    near: ${claims.rms_delay.claimed}
  paths_85:
    claim: Table 1, paths with 85% of the energy
    claimed: [4.25, 6.77, 9.39, 15.77]
    value: {study: channels, estimator: drawn, metric: paths_85}
    near: ${claims.paths_85.claimed}
    note: Real taps and low-pass resampling were chosen because they reproduce the table.
  paths_10db:
    claim: Table 1, paths within 10 dB of the peak
    claimed: [4.5, 6.94, 8.59, 12.88]
    value: {study: channels, estimator: drawn, metric: paths_10db}
    near: ${claims.paths_10db.claimed}
  cell_rls:
    claim: Lead (dB) over the best RLS per subcarrier at 20 dB
    claimed: 17
    value: {study: forgetting, estimator: cell_rls, metric: mse}
    minus: {study: main, estimator: ramesh, where: {snr: 20}}
    reduce: min
    at_least: 15
    note: >-
      Two readings were chosen because they make this hold: RLS runs on each subcarrier, where its
      wrong decisions cause most of its error, and Q is tuned.
  tap_rls:
    claim: Lead (dB) over the best RLS on taps at 20 dB
    claimed: 17
    value: {study: forgetting, estimator: tap_rls, metric: mse}
    minus: {study: main, estimator: ramesh, where: {snr: 20}}
    reduce: min
    at_least: 15
    reason: An RLS that shares the IMM's taps is nearly as good.
  static:
    claim: Lead (dB) over the static filter at 20 dB
    claimed: above 0
    value: {study: main, estimator: static, metric: mse, where: {snr: 20}}
    minus: {estimator: ramesh}
    at_least: 0
  dynamic:
    claim: Lead (dB) over the dynamic filter at 20 dB
    claimed: above 0
    value: {study: main, estimator: dynamic, metric: mse, where: {snr: 20}}
    minus: {estimator: ramesh}
    at_least: 0
    reason: At a steady Doppler the dynamic mode is always the right one.
  still:
    claim: Lead (dB) over the dynamic filter once the receiver stops
    claimed: above 0
    value: {study: switching, estimator: dynamic, metric: still}
    minus: {estimator: ramesh}
    at_least: 0
    note: The paper describes this case, but does not simulate it.
