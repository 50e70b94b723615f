# @package _global_
# Ashour and El-Keyi; docs/papers/ashour.md gives the readings. The paper has runs=1000.
defaults:
  - /estimator@estimators.imm: ashour
  - /estimator@estimators.kalman: ashour_kalman
  - /estimator@estimators.matched_imm: ashour
  - /estimator@estimators.matched_kalman: ashour_kalman
  - /estimator@estimators.ours: imm
  - override /link: preamble
  - override /channel: switching_basis
  - _self_

snr: [0, 10, 20, 30]
symbols: 200
runs: 24
link: {per_bit: true}

half: ${share:${symbols},0.5}
jakes:
  _target_: torchchan.channels.FadingChannel
  doppler: [0.0125, 0.125]  # 0.01 and 0.1 subcarrier spacings
  changes: ["${half}"]
  delays: [0, 1, 2, 3]
  powers: [1.0, 0.7943, 0.5012, 0.1259]

estimators:
  imm: {label: "IMM, as in the paper"}
  kalman: {label: "5-term Kalman, as in the paper"}
  matched_imm: {label: "IMM, with our matched model", shares: "${channel.shares}"}
  matched_kalman:
    label: 5-term Kalman, with our matched model
    shares: [0.005, 0.005, 0.98, 0.005, 0.005]
    told: shares
  ours: {label: IMMTracker, constellation: "${link.constellation}"}

known: {known: sent}

metrics:
  mse: &mse
    signal: {_target_: torchchan.evaluation.intra_symbol.sample_nmse, path: 0}
    label: Tap 0 MSE (dB)
    scale: db
  median: {<<: *mse, label: Median (dB), statistic: median}
  before: {<<: *mse, window: [0, "${half}"]}
  after: {<<: *mse, window: ["${half}", "${symbols}"]}
  lost: {signal: ber, label: Share of runs lost, statistic: share_above, threshold: 0.25, window: [-20, null]}
  high: {signal: mode_probability, label: "P(B_H)", index: 1}
  early_mode: {signal: mode_probability, label: "P(B_L)", index: 0, window: [2, "${half}"]}
  late_mode: {signal: mode_probability, label: "P(B_H)", index: 1, window: ["${half}", "${symbols}"]}
  delay:
    signal: mode_probability
    label: Median symbols to find the switch
    index: 1
    delay: true
    threshold: 0.5
    statistic: median
    window: ["${half}", "${symbols}"]

# The paper does not say how it draws the coefficients, so there are two readings: independent AR(1)
# processes (known, decided), and the fit of the bases to Jakes fading (fitted_*).
studies:
  known:
    metrics: [mse, early_mode, late_mode]
    set: &all_known
      estimators.imm.inputs: ${known}
      estimators.kalman.inputs: ${known}
      estimators.matched_imm.inputs: ${known}
      estimators.matched_kalman.inputs: ${known}
      estimators.ours.inputs: ${known}
      estimators.ours.constellation: null
  decided:
    metrics: [mse, median, lost, early_mode, late_mode, delay]
  frame:
    estimators: [imm, matched_imm]
    traces: [high]
    set: {runs: 1, snr: 20}
  fitted_known:
    estimators: [imm, kalman]
    metrics: [mse, early_mode, late_mode, delay]
    traces: [high]
    set: {<<: *all_known, channel.shares: null}
    sweep: {channel.doppler: [0.0125, 0.125]}
  fitted_decided:
    estimators: [imm, kalman]
    metrics: [mse, median, lost]
    set: {channel.shares: null}
    sweep: {channel.doppler: [0.0125, 0.125]}
  # Both bases and the baseline are given the same Doppler, the run's largest.
  jakes_known:
    estimators: [imm, kalman, ours]
    metrics: [before, after]
    traces: [mse]
    set: {<<: *all_known, channel: "${jakes}", snr: 20}
  jakes_decided:
    estimators: [imm, kalman, ours]
    metrics: [before, after, median, lost]
    traces: [mse]
    set: {channel: "${jakes}", snr: 20}

tables:
  known: {title: "Independent coefficients, known symbols", study: known, metrics: [mse], across: snr}
  decided:
    title: Independent coefficients, decision-directed
    study: decided
    metrics: [mse, median, lost]
    across: snr
  fitted_known: {title: "Fitted coefficients, known symbols", study: fitted_known, metrics: [mse], across: snr}
  fitted_decided:
    title: Fitted coefficients, decision-directed
    study: fitted_decided
    metrics: [mse, median, lost]
    across: snr
  jakes_known: {title: "Jakes fading, known symbols", study: jakes_known, metrics: [before, after]}
  jakes_decided:
    title: Jakes fading, decision-directed
    study: jakes_decided
    metrics: [before, after, median, lost]

figures:
  fig2:
    title: "Fig. 2: error of the strongest tap, decision-directed (above) and with known symbols (below)"
    panels:
      - &error {study: decided, metrics: [mse], title: Independent coefficients, x_label: Eb/N0 (dB)}
      - {<<: *error, study: fitted_decided, where: &slow {channel.doppler: 0.0125}, title: "Fitted to Jakes, ν 0.01"}
      - {<<: *error, study: fitted_decided, where: &fast {channel.doppler: 0.125}, title: "Fitted to Jakes, ν 0.1"}
      - {<<: *error, study: known, title: "Independent, known symbols"}
      - {<<: *error, study: fitted_known, where: *slow, title: "Fitted, ν 0.01, known symbols"}
      - {<<: *error, study: fitted_known, where: *fast, title: "Fitted, ν 0.1, known symbols"}
  fig3:
    title: "Fig. 3: the probability of B_H, which is the true basis from the middle on; Eb/N0 20 dB"
    panels:
      - &frame {study: frame, metrics: [high], x: time, estimators: [imm], title: "Independent, one frame"}
      - {<<: *frame, estimators: [matched_imm], title: "The same frame, matched model"}
      - study: fitted_known
        metrics: [high]
        x: time
        where: {channel.doppler: 0.125, snr: 20}
        title: Fitted, ν 0.1, known symbols, all frames
  jakes:
    title: Jakes fading whose Doppler jumps from 0.01 to 0.1 subcarrier spacings, Eb/N0 20 dB
    panels:
      - {study: jakes_decided, metrics: [mse], x: time, title: Decision-directed}
      - {study: jakes_known, metrics: [mse], x: time, title: Known symbols}

claims:
  decided: &lead
    claim: Lead (dB) over the 5-term filter at 10, 20 and 30 dB; independent coefficients
    claimed: ahead
    value: {study: decided, estimator: kalman, metric: mse, where: &three {snr: [10, 20, 30]}}
    minus: {estimator: imm}
    at_least: 1
  decided_matched:
    <<: *lead
    change: &matched both filters have the generator's model
    value: {study: decided, estimator: matched_kalman, metric: mse, where: *three}
    minus: {estimator: matched_imm}
    note: The coefficients' powers and Doppler were chosen so that this holds.
  known: &known
    <<: *lead
    claim: The same with known symbols
    value: {study: known, estimator: kalman, metric: mse, where: *three}
  known_matched:
    <<: *known
    change: *matched
    value: {study: known, estimator: matched_kalman, metric: mse, where: *three}
    minus: {estimator: matched_imm}
  fitted_slow:
    <<: *lead
    claim: Lead (dB) on fitted coefficients at ν 0.01
    value: {study: fitted_decided, estimator: kalman, metric: mse, where: {<<: [*slow, *three]}}
  fitted_fast: &fitted_fast
    <<: *lead
    claim: Lead (dB) on fitted coefficients at ν 0.1
    value: {study: fitted_decided, estimator: kalman, metric: mse, where: {<<: [*fast, *three]}}
    reason: Both lose lock.
  fitted_fast_known:
    <<: *fitted_fast
    change: known symbols
    value: {study: fitted_known, estimator: kalman, metric: mse, where: {<<: [*fast, *three]}}
    reason: ""
  locks: &locks
    claim: Mean probability of B_L before the switch, at 10, 20 and 30 dB; independent coefficients
    claimed: locks to the true basis
    value: {study: decided, estimator: imm, metric: early_mode, where: *three}
    at_least: 0.9
  locks_matched:
    <<: *locks
    change: &own the filter has the generator's model
    value: {study: decided, estimator: matched_imm, metric: early_mode, where: *three}
  relocks: &relocks
    <<: *locks
    claim: Mean probability of B_H after the switch
    value: {study: decided, estimator: imm, metric: late_mode, where: *three}
  relocks_matched:
    <<: *relocks
    change: *own
    value: {study: decided, estimator: matched_imm, metric: late_mode, where: *three}
  switch: &switch
    claim: Median symbols until B_H is the likelier
    claimed: a sharp transition
    value: {study: decided, estimator: imm, metric: delay, where: *three}
    at_most: 2
  switch_matched:
    <<: *switch
    change: *own
    value: {study: decided, estimator: matched_imm, metric: delay, where: *three}
  switch_fitted:
    <<: *switch
    claim: The same on fitted coefficients at ν 0.1
    change: known symbols
    value: {study: fitted_known, estimator: imm, metric: delay, where: {<<: [*fast, *three]}}
  jakes_lock:
    claim: Share of runs lost on Jakes fading at ν 0.1
    claimed: suits very high mobility
    value: {study: jakes_decided, estimator: imm, metric: lost}
    at_most: 0.1
    reason: The bases miss the channel's slope, and with no pilots nothing undoes a phase slip.
  jakes:
    claim: Lead (dB) over the 5-term filter on Jakes fading at ν 0.1
    change: known symbols
    claimed: conjectured
    value: {study: jakes_known, estimator: kalman, metric: after}
    minus: {estimator: imm}
    at_least: 0
    reason: B_H fits Jakes fading worse than B_L does, and both worse than their union.
