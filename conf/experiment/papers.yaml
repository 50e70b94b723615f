# @package _global_
# The five papers' methods beside ours, on one link that suits them all; see docs/papers/index.md.
defaults:
  - /estimator@estimators.ashour: ashour
  - /estimator@estimators.balaga: balaga
  - /estimator@estimators.banelli: banelli
  - /estimator@estimators.ramesh: ramesh
  - /estimator@estimators.ye: ye_refined
  - /estimator@estimators.imm: imm
  - /estimator@estimators.hybrid: hybrid
  - /estimator@estimators.ici: ici
  - /estimator@estimators.ls: ls
  - /estimator@estimators.tuned_ramesh: ramesh
  - /estimator@estimators.tuned_ye: ye_refined
  - /estimator@estimators.predictive: balaga
  - /estimator@estimators.pilots_imm: imm
  - /estimator@estimators.bound: bound
  - /estimator@estimators.full_bound: bound
  - /estimator@estimators.perfect: perfect
  - override /link: comb
  - override /channel: exponential
  - _self_

snr: [0, 10, 20, 30]
dopplers: [0.003, 0.01, 0.03, 0.1]
symbols: 120
runs: 12

# Balaga needs the samples of the prefix; Ashour, Balaga and Ramesh a preamble; Ye pilots in every
# symbol; Banelli empty cells beside each; and Balaga and Ramesh paths on whole samples.
link:
  subcarriers: 96
  prefix: 8
  domain: time
  ici_reach: 8
  pilots: {spacing: 8, offset: 4, isolation: 2, power: 5.0, preamble: 2}
channel: {paths: 4, doppler: 0.01}

estimators:
  ashour: {label: Ashour}
  balaga: {label: Balaga}
  banelli: {label: Banelli, band: 1, terms: 3, window_shift: 0.1}
  ramesh: {label: Ramesh, process_noise: yule_walker}
  ye: {label: Ye, process_noise: yule_walker}
  tuned_ramesh: {label: "Ramesh, our tuned Q"}
  tuned_ye: {label: "Ye, our tuned Q"}
  predictive: {label: "Balaga, our predictive form", whole_symbol: true, predictive: true}
  imm: {label: IMMTracker, constellation: "${link.constellation}"}
  pilots_imm: {label: IMMTracker on pilots}
  hybrid: {label: HybridTracker}
  bound: {label: Bound from pilots}
  full_bound: {label: Bound from all cells, inputs: {known: sent}}

settled: ["${share:${symbols},0.334}", null]
metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: "${settled}"}
  worst: {signal: nmse, label: Worst run (dB), scale: db, statistic: max, window: "${settled}"}
  stated: {signal: stated_over_real, label: Stated over real error (dB), scale: db, window: "${settled}"}
  ber: {signal: ber, label: BER, scale: log, window: "${settled}"}
  cost: {signal: cpu_seconds, label: CPU seconds per symbol of a run, scale: log}

studies:
  main:
    metrics: [nmse, worst, stated, ber, cost]
  doppler:
    metrics: [nmse, worst, stated, ber, cost]
    set: {snr: 20}
    sweep: {channel.doppler: "${dopplers}"}

tables:
  snr: {study: main, metrics: [nmse], across: snr}
  ber: {study: main, metrics: [ber], across: snr}
  doppler: {study: doppler, metrics: [nmse], across: channel.doppler}
  doppler_ber: {study: doppler, metrics: [ber], across: channel.doppler}
  detail: {study: main, metrics: [nmse, worst, stated, cost], where: {snr: 20}}

figures:
  comparison:
    title: The five papers' methods, as they have them, beside ours
    height: 3.6
    panels:
      - &panel
        study: main
        metrics: [nmse]
        estimators: &errors [ashour, balaga, banelli, ramesh, ye, imm, hybrid, ici, ls, bound, full_bound]
        title: Doppler ${channel.doppler} per symbol
      - <<: &doppler {study: doppler, x: channel.doppler, x_log: true, title: SNR 20 dB, x_label: Doppler per symbol}
        metrics: [nmse]
        estimators: *errors
        y_limits: [-45, 0]
      - &ranking
        study: main
        metrics: [cost]
        estimators: [ashour, balaga, banelli, ramesh, ye, imm, hybrid, ici, ls]
        x: estimator
        where: {snr: 20}
        title: Cost
      - &ber
        <<: *panel
        metrics: [ber]
        estimators: [ashour, balaga, banelli, ramesh, ye, imm, hybrid, ici, ls, perfect]
      - {<<: [*doppler, *ber]}
      - {<<: *ranking, metrics: [stated], title: "Stated variance, SNR 20 dB"}
