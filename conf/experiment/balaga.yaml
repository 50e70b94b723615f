# @package _global_
# Balaga, "Adaptive filtering techniques for CP based channel estimation in OFDM systems"; see
# docs/papers/balaga.md.
defaults:
  - /estimator@estimators.kalman: balaga
  - /estimator@estimators.hinf: balaga_hinf
  - /estimator@estimators.dual: balaga_dual
  - /estimator@estimators.dual_hinf: balaga_dual_hinf
  - /estimator@estimators.given_hinf: balaga_hinf
  - /estimator@estimators.given_dual: balaga_dual
  - /estimator@estimators.given_dual_hinf: balaga_dual_hinf
  - /estimator@estimators.imm: imm
  - /estimator@estimators.perfect: perfect
  - override /link: training
  - override /channel: autoregressive
  - _self_

snr: [10, 15, 20, 25, 30, 40]
symbols: 200
runs: ${share:${realizations},0.25}
batch: 100
samples: 1000      # of a run in chapter 3
realizations: 100  # the runs of chapter 3

channel: {powers: [1.0, 1.0, 1.0, 1.0]}

estimators:
  kalman: {label: Kalman}
  hinf: {label: H∞}
  dual: {taps: 4, told: tap count}
  dual_hinf: {taps: 4, told: tap count}
  given_hinf:
    label: Our variant of H∞
    noise_variance: ${truth.noise_variance}
    process_variance: null
  given_dual: &given
    label: Our variant of dual Kalman
    taps: 1
    told: tap count
    noise_variance: ${truth.noise_variance}
    whole_symbol: true
  given_dual_hinf: {<<: *given, label: Our variant of dual H∞}
  imm: {label: IMMTracker, constellation: "${link.constellation}"}

trained: [10, null]
metrics:
  mse: {signal: mse, label: MSE, scale: log}
  a1: {signal: coefficients, index: 0, label: a₁, window: [-1, null]}
  a2: {signal: coefficients, index: 1, label: a₂, window: [-1, null]}
  drive: {signal: process_variance, label: Driving variance, window: [-1, null]}
  noise: {signal: noise_variance, label: Noise variance, window: [-1, null]}
  a1_500: {signal: coefficients, index: 0, label: a₁, window: [499, 500]}
  msee: {signal: mse, label: MSEE, scale: log, window: "${trained}"}
  median: {signal: mse, label: Median MSEE, scale: log, statistic: median, window: "${trained}"}
  lost: {signal: nmse, label: Lost lock, statistic: share_above, threshold: 0.1, window: "${trained}"}
  ber: {signal: ber, label: BER, scale: log}
  median_ber: {signal: ber, label: Median BER, scale: log, statistic: median}

studies:
  # One subcarrier whose symbols are all known makes the link y = s + v.
  signal:
    estimators: [kalman, hinf, dual, dual_hinf, given_hinf, given_dual, given_dual_hinf]
    metrics: [mse, a1, a2, drive, noise, a1_500]
    traces: [a1, a2, drive]
    set:
      snr: [0, 5, 10, 20, 30, 40]
      symbols: ${samples}
      runs: ${realizations}
      link.subcarriers: 1
      link.prefix: 0
      link.pilots.period: 1
      link.pilots.symbols: [0]
      channel.powers: [1.0]
      channel.doppler: null
      channel.coefficients: [-0.975, 0.95]
      estimators.kalman.doppler: null
      estimators.kalman.coefficients: ${truth.coefficients}
      estimators.kalman.whole_symbol: true
      estimators.hinf.doppler: null
      estimators.hinf.coefficients: ${truth.coefficients}
      estimators.hinf.whole_symbol: true
      estimators.hinf.process_variance: 1.0
      estimators.hinf.noise_variance: ${truth.noise_variance}
      estimators.given_hinf.doppler: null
      estimators.given_hinf.coefficients: ${truth.coefficients}
      estimators.given_hinf.whole_symbol: true
      estimators.dual.taps: 1
      estimators.dual.whole_symbol: true
      estimators.dual_hinf.taps: 1
      estimators.dual_hinf.whole_symbol: true
  slow:
    estimators: [kalman, hinf, dual, dual_hinf, given_hinf, imm, perfect]
    metrics: [msee, median, lost, ber]
    set: {channel.doppler: 0.001}
  fast:
    estimators: [kalman, hinf, dual, dual_hinf, imm, perfect]
    metrics: [msee, median, lost, ber, median_ber]
    set: {channel.doppler: 0.01}

tables:
  signal: {study: signal, metrics: [mse], across: snr, title: Table 3.1}
  model:
    title: "Table 3.1: the learned model, truly -0.975, 0.95 and 0.0731"
    study: signal
    metrics: [a1, a2, drive, noise]
    across: snr
  slow: {study: slow, metrics: [msee, median, lost, ber], across: snr, title: fdT 0.001}
  fast: {study: fast, metrics: [msee, median, lost, ber], across: snr, title: fdT 0.01}

figures:
  signal:
    title: "Figure 3.5: an AR(2) signal in noise, and the dual filters' convergence"
    columns: 2
    panels:
      - {study: signal, metrics: [mse], estimators: [kalman, hinf, dual, dual_hinf], title: As in the thesis}
      - {study: signal, metrics: [mse], estimators: [kalman, given_hinf, given_dual, given_dual_hinf], title: "Our variants, with true variances"}
      - &learning {study: signal, metrics: [a1], x: time, estimators: [dual, dual_hinf], where: {snr: 20}, x_label: Sample}
      - {<<: *learning, metrics: [a2]}
  prefix:
    title: "Figures 4.2 to 4.5: tracking from the cyclic prefix"
    columns: 2
    panels:
      - {study: slow, metrics: [median], title: fdT 0.001, estimators: [kalman, hinf, dual, dual_hinf, given_hinf, imm]}
      - {study: fast, metrics: [median], title: fdT 0.01, estimators: [kalman, hinf, dual, dual_hinf, imm]}
      - {study: slow, metrics: [ber], title: fdT 0.001}
      - {study: fast, metrics: [median_ber], title: fdT 0.01}

claims:
  # The conclusions of chapter 5. A gap is the further SNR that a filter needs to reach a level.
  hinf_gap: &gap
    claim: fdT 0.001, gap (dB) from Kalman to H∞ at an MSEE of 0.001
    claimed: 1.5
    value: {study: slow, estimator: hinf, metric: msee, snr_at: 0.001}
    minus: {estimator: kalman}
    at_most: 1.5
  hinf_gap_given:
    <<: *gap
    change: &weights the true variances as weights
    value: {study: slow, estimator: given_hinf, metric: msee, snr_at: 0.001}
    note: With these weights and γ = 10 it is the Kalman filter in all but name.
  dual_gap: &dual_gap
    <<: *gap
    claim: The same to dual Kalman
    claimed: 3
    value: {study: slow, estimator: dual, metric: msee, snr_at: 0.001}
    at_most: 3
  dual_hinf_gap:
    <<: *dual_gap
    claim: The same to dual H∞
    value: {study: slow, estimator: dual_hinf, metric: msee, snr_at: 0.001}
  hinf_ber_gap: &ber_gap
    <<: *gap
    claim: fdT 0.001, gap (dB) from Kalman to H∞ at a BER of 0.001
    claimed: 0.5 to 1
    value: {study: slow, estimator: hinf, metric: ber, snr_at: 0.001}
    at_most: 1
  hinf_ber_gap_given:
    <<: *ber_gap
    change: *weights
    value: {study: slow, estimator: given_hinf, metric: ber, snr_at: 0.001}
  dual_ber_gap:
    <<: *gap
    claim: The same to dual Kalman
    claimed: 5
    value: {study: slow, estimator: dual, metric: ber, snr_at: 0.001}
    at_most: 5
  edge_ber:
    claim: The same from dual H∞ to dual Kalman
    claimed: 2
    value: {study: slow, estimator: dual, metric: ber, snr_at: 0.001}
    minus: {estimator: dual_hinf}
    at_least: 1
    reason: With γ = 10 the H∞ term is tiny beside the inverse noise variance.
  edge_msee:
    claim: fdT 0.001, MSEE of dual Kalman over dual H∞ at 25 dB
    claimed: 1.94
    value: {study: slow, estimator: dual, metric: msee, where: {snr: 25}}
    over: {estimator: dual_hinf}
    at_least: 1.3
  edge_fast:
    claim: fdT 0.01, gap (dB) from dual H∞ to dual Kalman at a median BER of 0.01
    claimed: 2
    value: {study: fast, estimator: dual, metric: median_ber, snr_at: 0.01}
    minus: {estimator: dual_hinf}
    at_least: 1
  floor:
    claim: fdT 0.01 has a floor, so Kalman BER at 40 dB over that at 25 dB
    claimed: 1
    value: {study: fast, estimator: kalman, metric: ber, where: {snr: 40}}
    over: {where: {snr: 25}}
    at_least: 0.5
    note: Without a floor it would be 0.03. experiment=floor removes it.
  signal_hinf_gap: &signal_gap
    <<: *gap
    claim: Chapter 3, gap (dB) from Kalman to H∞ at an MSE of 0.2
    claimed: 1
    value: {study: signal, estimator: hinf, metric: mse, snr_at: 0.2}
    at_most: 1
  signal_hinf_gap_given:
    <<: *signal_gap
    change: *weights
    value: {study: signal, estimator: given_hinf, metric: mse, snr_at: 0.2}
  signal_dual_gap:
    <<: *gap
    claim: The same to dual Kalman
    claimed: 2.5
    value: {study: signal, estimator: dual, metric: mse, snr_at: 0.2}
    at_most: 2.5
  signal_edge:
    claim: The same from dual H∞ to dual Kalman
    claimed: 1
    value: {study: signal, estimator: dual, metric: mse, snr_at: 0.2}
    minus: {estimator: dual_hinf}
    at_least: 0.5
  high_snr: &high_snr
    claim: Chapter 3, MSE of dual Kalman over Kalman at 30 and 40 dB
    claimed: close to 1
    value: {study: signal, estimator: dual, metric: mse, where: {snr: [30, 40]}}
    over: {estimator: kalman}
    at_most: 2
    reason: One innovation feeds both variances, so it overrates weak noise.
  high_snr_given:
    <<: *high_snr
    change: given the noise
    value: {study: signal, estimator: given_dual, metric: mse, where: {snr: [30, 40]}}
    reason: ""
  converges:
    claim: Chapter 3, dual Kalman a₁ after 500 samples at 20 dB
    claimed: -0.975
    value: {study: signal, estimator: dual, metric: a1_500, where: {snr: 20}}
    near: -0.975

  # The figures that chapter 4 quotes.
  slow_kalman:
    claim: fdT 0.001, Kalman MSEE at 20 dB
    claimed: 0.00057
    value: {study: slow, estimator: kalman, metric: msee, where: {snr: 20}}
    near: 0.00057
  slow_hinf:
    claim: fdT 0.001, H∞ MSEE at 20 dB
    claimed: 0.0017
    value: {study: slow, estimator: hinf, metric: msee, where: {snr: 20}}
    near: 0.0017
  floor_level:
    claim: fdT 0.01, Kalman BER floor
    claimed: 0.0084
    value: {study: fast, estimator: kalman, metric: ber, where: {snr: 40}}
    near: 0.0084
  dual_floor:
    claim: fdT 0.01, dual Kalman BER floor
    claimed: 0.0215
    value: {study: fast, estimator: dual, metric: ber, where: {snr: 40}}
    near: 0.0215

  # All forty entries of Table 3.1.
  kalman:
    claim: Table 3.1, Kalman MSE at 10, 20, 30 and 40 dB
    claimed: [0.0837, 0.0093, 0.001, 0.0001]
    value: {study: signal, estimator: kalman, metric: mse, where: &four {snr: [10, 20, 30, 40]}}
    near: ${claims.kalman.claimed}
    reason: At 10 dB the thesis's figure is above that of its own model's Riccati equation.
  hinf:
    claim: Table 3.1, H∞ MSE
    claimed: [0.0886, 0.0096, 0.001, 0.0001]
    value: {study: signal, estimator: hinf, metric: mse, where: *four}
    near: ${claims.hinf.claimed}
    note: The weight Q = 1 was chosen because it makes this hold.
  dual:
    claim: Table 3.1, dual Kalman MSE
    claimed: [0.0907, 0.0139, 0.0018, 0.0005]
    value: {study: signal, estimator: dual, metric: mse, where: *four}
    near: ${claims.dual.claimed}
  dual_a1:
    claim: Table 3.1, dual Kalman a₁
    claimed: [-0.534, -0.8984, -0.946, -0.9607]
    value: {study: signal, estimator: dual, metric: a1, where: *four}
    near: ${claims.dual_a1.claimed}
  dual_a2:
    claim: Table 3.1, dual Kalman a₂
    claimed: [0.335, 0.787, 0.892, 0.9214]
    value: {study: signal, estimator: dual, metric: a2, where: *four}
    near: ${claims.dual_a2.claimed}
  dual_drive:
    claim: Table 3.1, dual Kalman driving variance
    claimed: [0.3226, 0.0442, 0.0578, 0.0623]
    value: {study: signal, estimator: dual, metric: drive, where: *four}
    near: ${claims.dual_drive.claimed}
  dual_hinf: &dual_hinf
    claim: Table 3.1, dual H∞ MSE
    claimed: [0.0896, 0.0104, 0.001, 0.0001]
    value: {study: signal, estimator: dual_hinf, metric: mse, where: *four}
    near: ${claims.dual_hinf.claimed}
  dual_hinf_given:
    <<: *dual_hinf
    change: given the noise
    value: {study: signal, estimator: given_dual_hinf, metric: mse, where: *four}
  dual_hinf_a1:
    claim: Table 3.1, dual H∞ a₁
    claimed: [-0.508, -0.9032, -0.9632, -0.9708]
    value: {study: signal, estimator: dual_hinf, metric: a1, where: *four}
    near: ${claims.dual_hinf_a1.claimed}
  dual_hinf_a2:
    claim: Table 3.1, dual H∞ a₂
    claimed: [0.2103, 0.8246, 0.927, 0.9421]
    value: {study: signal, estimator: dual_hinf, metric: a2, where: *four}
    near: ${claims.dual_hinf_a2.claimed}
  dual_hinf_drive:
    claim: Table 3.1, dual H∞ driving variance
    claimed: [0.2489, 0.0386, 0.0642, 0.07024]
    value: {study: signal, estimator: dual_hinf, metric: drive, where: *four}
    near: ${claims.dual_hinf_drive.claimed}
  riccati:
    claim: Not in the thesis, Kalman MSE at 10 and 20 dB by the Riccati equation
    claimed: [0.059, 0.009]
    value: {study: signal, estimator: kalman, metric: mse, where: {snr: [10, 20]}}
    near: ${claims.riccati.claimed}
    tolerance: 0.03
