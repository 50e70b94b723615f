# @package _global_
# Banelli and Rugini, with the paper's 40 runs; docs/papers/banelli.md gives the readings.
defaults:
  - /estimator@estimators.hinf: banelli
  - /estimator@estimators.kalman: banelli_kalman
  - /estimator@estimators.matched: banelli_kalman
  - /estimator@estimators.bank: banelli_kalman
  - /estimator@estimators.offgrid: banelli_kalman
  - /estimator@estimators.ours: imm
  - override /link: fdkd
  - override /channel: jakes
  - _self_

snr: 20
symbols: 200
runs: 40
batch: 20
link: {prefix: 4}

# A doppler is the paper's ν times 260/256.
channel:
  doppler: 0.5078125
  delays: [0, 1, 2, 3, 4]
  # The paper's SNR spreads the energy of 244 subcarriers over 256.
  powers: [0.20984, 0.20984, 0.20984, 0.20984, 0.20984]
  normalize: false
assumed: 0.25390625
theta: 0.05

estimators:
  hinf: {label: "H∞, as in the paper", doppler: "${assumed}", theta: "${theta}", ici_reach: 0}
  kalman: {label: "Kalman, as in the paper", doppler: "${assumed}", ici_reach: 0}
  matched: {label: Matched Kalman, forgetting: 1, ici_reach: 0}
  bank:
    label: Our IMM at ν 0.25, 0.5, 0.75
    told: a bank with the true Doppler
    doppler: [0.25390625, 0.5078125, 0.76171875]
    forgetting: 1
    ici_reach: 0
  offgrid:
    label: Our IMM at ν 0.15, 0.35, 0.9
    doppler: [0.15234375, 0.35546875, 0.9140625]
    forgetting: 1
    ici_reach: 0
  ours: {label: IMMTracker}

quarter: ${share:${symbols},0.25}
half: ${share:${symbols},0.5}

metrics:
  nmse: &nmse
    signal:
      _target_: torchchan.evaluation.intra_symbol.sample_nmse
      window:
        _target_: torchchan.models.bases.band_window
        samples: ${link.subcarriers}
        band: 2
        shift: 0.5
    label: NMSE (dB)
    scale: db
    window: ["${half}", "${symbols}"]
  worst: {<<: *nmse, label: Worst run (dB), statistic: envelope}
  before: {<<: *nmse, window: ["${share:${symbols},0.1}", "${quarter}"]}
  after: {<<: *nmse, window: ["${quarter}", "${half}"]}
  worst_after: {<<: *nmse, label: Worst run (dB), statistic: envelope, window: ["${quarter}", "${half}"]}
  late: {<<: *nmse, window: ["${share:${symbols},0.875}", "${symbols}"]}
  load: {signal: theta_load, label: θ over its bound in the worst run, statistic: envelope}
  unwindowed: {signal: nmse, label: Symbol's mean (dB), scale: db, window: ["${half}", "${symbols}"]}
  # The median number of symbols until a run's NMSE is first below −20 dB.
  learning: &learning
    {<<: *nmse, label: Symbols to −20 dB, scale: linear, statistic: median, delay: below, threshold: 0.01, window: [5, null]}
  relearning: {<<: *learning, window: ["${quarter}", null]}
  cost: {signal: cpu_seconds, label: CPU seconds per symbol, scale: log}

studies:
  mismatch:
    metrics: [nmse, worst, unwindowed, learning, cost]
    traces: [nmse]
  # At the paper's SNR, cap_theta would change only the largest θ of these two studies.
  theta:
    estimators: [hinf]
    metrics: [nmse, load]
    set: {snr: 20, estimators.hinf.cap_theta: false}
    sweep: {theta: [0, 0.04, 0.07, 0.1, 0.14, 0.2]}
  weak_pilots:
    estimators: [hinf, kalman]
    metrics: [nmse]
    set: {snr: 20, estimators.hinf.cap_theta: false, link.pilots.power: 2.5}
  jump:
    estimators: [hinf, kalman, offgrid]
    metrics: [before, after, worst_after, late, relearning]
    traces: [nmse, worst]
    set:
      channel.doppler: [0.5078125, 0.76171875]
      channel.changes: ["${quarter}"]
      assumed: 0.5078125
      theta: 0.04
      estimators.hinf.told: first Doppler
      estimators.kalman.told: first Doppler

tables:
  mismatch: {title: "True ν 0.5, assumed 0.25", study: mismatch, metrics: [nmse, worst, unwindowed]}
  theta: {title: The H∞ level, study: theta, metrics: [nmse, load], across: theta}
  jump: {title: ν jumps from 0.5 to 0.75, study: jump, metrics: [before, after, worst_after, late]}

figures:
  fig1:
    title: "Fig. 1: true ν 0.5, assumed 0.25"
    panels: [{study: mismatch, metrics: [nmse], x: time, estimators: [hinf, kalman, matched, offgrid]}]
  fig2:
    title: "Fig. 2: the effect of θ"
    panels: [{study: theta, metrics: [nmse], x: theta, x_label: θ}]
  fig3:
    title: "Fig. 3: ν jumps from 0.5 to 0.75"
    panels: [{study: jump, metrics: [nmse], x: time}]
  fig4:
    title: "Fig. 4: the mean and the worst run through the jump"
    panels: [{study: jump, estimators: [hinf, kalman], metrics: [nmse, worst], x: time}]

claims:
  robust: &robust
    claim: Lead (dB) of H∞ over Kalman under a Doppler mismatch
    claimed: ahead
    value: {study: mismatch, estimator: kalman, metric: nmse}
    minus: {estimator: hinf}
    at_least: 0.5
    note: The paper gives neither the pilots' power nor any loading; both were chosen so that it holds.
  weak_pilots:
    <<: *robust
    claim: The same with pilots of 2.5 times a data cell's energy, in place of 9
    value: {study: weak_pilots, estimator: kalman, metric: nmse}
    note: ""
  faster: &faster
    claim: Symbols that Kalman needs to reach −20 dB, over those of H∞
    claimed: a faster update
    value: {study: mismatch, estimator: kalman, metric: learning}
    over: {estimator: hinf}
    at_least: 1.1
  best_theta:
    claim: The best θ
    claimed: 0.07
    value: {study: theta, estimator: hinf, metric: nmse}
    argmin: theta
    at_least: 0.06
    at_most: 0.12
  range:
    claim: Lead (dB) over Kalman at θ 0.04, 0.07, 0.1 and 0.14
    claimed: ahead over a wide range
    value: {study: theta, estimator: hinf, metric: nmse, where: {theta: 0}}
    minus: {where: {theta: [0.04, 0.07, 0.1, 0.14]}}
    at_least: 0
  bound:
    claim: θ = 0.2 over its bound, in the worst run
    claimed: above 1 in some runs
    value: {study: theta, estimator: hinf, metric: load, where: {theta: 0.2}}
    at_least: 1
    reason: With pilots of this power no θ below 0.5 can break the bound.
  jump:
    claim: Lead (dB) of H∞ in the 50 symbols after the jump
    claimed: ahead
    value: {study: jump, estimator: kalman, metric: after}
    minus: {estimator: hinf}
    at_least: 0.5
  worst:
    claim: The same in the worst run
    claimed: well ahead
    value: {study: jump, estimator: kalman, metric: worst_after}
    minus: {estimator: hinf}
    at_least: 1
  faster_after_jump:
    <<: *faster
    claim: Symbols that Kalman needs to regain −20 dB, over those of H∞
    value: {study: jump, estimator: kalman, metric: relearning}
  price:
    claim: Lead (dB) of Kalman before the jump, with a matched model
    claimed: ahead
    value: {study: jump, estimator: hinf, metric: before}
    minus: {estimator: kalman}
    at_least: 0.5
  converged:
    claim: Lead (dB) of Kalman at the end of the run
    claimed: ahead again
    value: {study: jump, estimator: hinf, metric: late}
    minus: {estimator: kalman}
    at_least: 0.5
    reason: The two only draw level as the run ends.
  cost:
    claim: CPU time of H∞ over that of Kalman
    claimed: comparable
    value: {study: mismatch, estimator: hinf, metric: cost}
    over: {estimator: kalman}
    at_most: 3
