# @package _global_
# Ramesh and Vaidehi, "IMM based Kalman filter for channel estimation in UWB OFDM systems"; see
# docs/papers/ramesh.md.
defaults:
  - /estimator@estimators.yule_walker: ramesh
  - /estimator@estimators.ramesh: ramesh
  - /estimator@estimators.static: ramesh
  - /estimator@estimators.dynamic: ramesh
  - /estimator@estimators.cell_rls: directed_rls
  - /estimator@estimators.tap_rls: directed_rls
  - /estimator@estimators.imm: imm
  - /estimator@estimators.tuned_dynamic: ramesh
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
  yule_walker: {label: "IMM, as in the paper", process_noise: yule_walker}
  ramesh: {label: "IMM, with our tuned Q"}
  static: {label: Static filter, modes: [static]}
  dynamic: {label: Dynamic filter, modes: [dynamic], process_noise: yule_walker}
  tuned_dynamic: {label: "Dynamic filter, with our tuned Q", modes: [dynamic]}
  printed: {label: "IMM, with the power delay profile as Q", process_noise: printed}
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
  mode: {signal: mode_probability, index: -1, label: P(dynamic mode)}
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
    estimators: [yule_walker, ramesh, static, dynamic, cell_rls, tap_rls, imm]
    metrics: [mse, median, lost, ber]
    traces: [mse]
  readings:
    estimators: [printed, tuned_dynamic]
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
    estimators: [yule_walker, ramesh, perfect]
    metrics: [mse, median, lost, ber]
    set:
      symbols: ${short}
      channel.taps: 128
      estimators.yule_walker.taps: 64
      estimators.ramesh.taps: 64
    sweep: {channel.model: [CM1, CM2, CM3, CM4]}
  switching:
    estimators: [yule_walker, ramesh, static, dynamic, tuned_dynamic]
    metrics: [still, moving]
    traces: [mse, mode]
    set:
      snr: 20
      symbols: 600
      channel.doppler: [0.0, 1.0e-4, 0.0]
      channel.changes: [200, 400]

tables:
  channels:
    title: Table 1
    study: channels
    metrics: [mean_delay, rms_delay, paths_85, paths_10db]
    across: channel.model
  main: {study: main, metrics: [mse, median, ber, lost], across: snr, title: Figures 4 and 6}
  readings: {study: readings, metrics: [mse, median, lost], title: Further forms}
  forgetting: {study: forgetting, metrics: [mse], across: estimators.cell_rls.forgetting, title: RLS}
  models: {study: models, metrics: [ber], across: snr, title: Figure 5}
  switching: {study: switching, metrics: [still, moving], title: Stop and go}

figures:
  mse:
    title: "Figures 3, 4 and 6, and the BER: CM1, decision-directed"
    columns: 2
    panels:
      - {study: main, metrics: [mse]}
      - {study: main, metrics: [median], y_label: MSE of the median run (dB)}
      - {study: main, metrics: [ber]}
      - {study: main, metrics: [mse], x: time, where: {snr: 10}}
  ber:
    title: "Figure 5: the four channel models"
    columns: 2
    height: 2.6
    panels:
      - {study: models, metrics: [ber], where: {channel.model: CM1}, title: CM1}
      - {study: models, metrics: [ber], where: {channel.model: CM2}, title: CM2}
      - {study: models, metrics: [ber], where: {channel.model: CM3}, title: CM3}
      - {study: models, metrics: [ber], where: {channel.model: CM4}, title: CM4}
  switching:
    title: A receiver that moves from symbol 200 to 400
    panels:
      - {study: switching, metrics: [mse], x: time}
      - {study: switching, metrics: [mode], x: time, estimators: [yule_walker, ramesh]}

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
  cell_rls: &lead
    claim: Lead (dB) over the best RLS per subcarrier at 20 dB
    claimed: 17
    value: {study: forgetting, estimator: cell_rls, metric: mse}
    minus: {study: main, estimator: yule_walker, where: &twenty {snr: 20}}
    reduce: min
    at_least: 15
  cell_rls_tuned:
    <<: *lead
    change: tuned Q
    minus: &tuned {study: main, estimator: ramesh, where: *twenty}
    note: The paper does not say which RLS. On each subcarrier, wrong decisions cause most of its error.
  tap_rls: &tap_lead
    <<: *lead
    claim: Lead (dB) over the best RLS on taps at 20 dB
    value: {study: forgetting, estimator: tap_rls, metric: mse}
  tap_rls_tuned: {<<: *tap_lead, change: tuned Q, minus: *tuned}
  cell_ber: &ber
    claim: BER of RLS per subcarrier over the IMM's, at 10, 20 and 30 dB
    claimed: above 1
    value: {study: main, estimator: cell_rls, metric: ber, where: &three {snr: [10, 20, 30]}}
    over: {estimator: yule_walker}
    at_least: 1
  cell_ber_tuned: {<<: *ber, change: tuned Q, over: {estimator: ramesh}}
  tap_ber: &tap_ber
    <<: *ber
    claim: BER of RLS on taps over the IMM's
    value: {study: main, estimator: tap_rls, metric: ber, where: *three}
  tap_ber_tuned: {<<: *tap_ber, change: tuned Q, over: {estimator: ramesh}}
  static: &static
    claim: Lead (dB) over the static filter at 20 dB
    claimed: ahead
    value: {study: main, estimator: static, metric: mse, where: *twenty}
    minus: {estimator: yule_walker}
    at_least: 0.5
  dynamic: &dynamic
    <<: *static
    claim: Lead (dB) over the dynamic filter at 20 dB
    value: {study: main, estimator: dynamic, metric: mse, where: *twenty}
    reason: At a steady Doppler the dynamic mode is always the right one.
  dynamic_tuned:
    <<: *dynamic
    change: tuned Q in both
    value: {study: readings, estimator: tuned_dynamic, metric: mse}
    minus: *tuned
  still: &still
    <<: *static
    claim: Lead (dB) over the dynamic filter once the receiver stops
    value: {study: switching, estimator: dynamic, metric: still}
    note: The paper describes this case, but does not simulate it.
  still_tuned:
    <<: *still
    change: tuned Q in both
    value: {study: switching, estimator: tuned_dynamic, metric: still}
    minus: {estimator: ramesh}
    note: ""
