# @package _global_
# ICITracker on Ashour's link with eight pilots, through a jump in the Doppler of Jakes fading.
defaults:
  - /estimator@estimators.ici: ici
  - /estimator@estimators.worst_case: ici
  - /estimator@estimators.ashour: ashour
  - /estimator@estimators.forecast: ashour
  - /estimator@estimators.imm: imm
  - /estimator@estimators.perfect: perfect
  - override /link: preamble
  - override /channel: jakes
  - _self_

snr: 20
symbols: 200
runs: 16
batch: 16
link:
  per_bit: true
  ici_reach: 31
  pilots: {symbols: [0], spacing: 8}

# A doppler is 1.25 times the Doppler shift in subcarrier spacings: ν 0.01, then 0.1 or 0.2.
jump: {doppler: 0.25}
half: ${share:${symbols},0.5}
channel:
  doppler: [0.0125, "${jump.doppler}"]
  changes: ["${half}"]
  delays: [0, 1, 2, 3]
  powers: [1.0, 0.7943, 0.5012, 0.1259]

estimators:
  worst_case: {label: One Kalman filter at ν 0.25, doppler: 0.31}
  ashour: {doppler: "${channel.doppler}"}
  forecast: {label: Ashour IMM on its forecast, doppler: "${channel.doppler}", forecast: true}
  imm: {label: IMMTracker, constellation: "${link.constellation}"}

metrics:
  before: &nmse
    signal: {_target_: torchchan.evaluation.intra_symbol.sample_nmse}
    label: NMSE (dB)
    scale: db
    window: [10, "${half}"]
  after: {<<: *nmse, window: ["${half}", "${symbols}"]}
  median: {<<: *nmse, label: Median (dB), statistic: median, window: ["${half}", "${symbols}"]}
  ber: {signal: ber, label: BER, scale: log, window: ["${half}", "${symbols}"]}
  lost: {signal: ber, label: Share of runs lost, statistic: share_above, threshold: 0.25, window: [-20, null]}

studies:
  pilots:
    metrics: [before, after, median, ber, lost]
    traces: [after]
    sweep: {jump.doppler: [0.125, 0.25]}
  no_pilots:
    estimators: [ashour, forecast]
    metrics: [before, after, median, ber, lost]
    set: {link.pilots.symbols: [], link.ici_reach: 0}
    sweep: {jump.doppler: [0.125, 0.25]}

tables:
  pilots:
    title: Eight pilots; SNR is Eb/N0
    study: pilots
    metrics: [before, after, median, ber, lost]
    across: jump.doppler
  no_pilots:
    title: The paper's method on its own link, with no pilots
    study: no_pilots
    metrics: [before, after, median, ber, lost]
    across: jump.doppler

figures:
  ici:
    title: Error at every sample through a Doppler jump, Eb/N0 20 dB
    panels:
      - {study: pilots, estimators: &drawn [ici, worst_case, ashour, forecast, imm], metrics: [after], x: time, where: {jump.doppler: 0.125}, title: ν 0.01 to 0.1}
      - {study: pilots, estimators: *drawn, metrics: [after], x: time, where: {jump.doppler: 0.25}, title: ν 0.01 to 0.2}

claims:
  slow:
    claim: NMSE at ν 0.01 (dB)
    claimed: −37.5 or less
    value: {study: pilots, estimator: ici, metric: before}
    at_most: -37.5
  fast:
    claim: NMSE after a jump to ν 0.1 (dB)
    claimed: −33 or less
    value: {study: pilots, estimator: ici, metric: after, where: {jump.doppler: 0.125}}
    at_most: -33
  fastest:
    claim: NMSE after a jump to ν 0.2 (dB)
    claimed: −28.5 or less
    value: {study: pilots, estimator: ici, metric: after, where: {jump.doppler: 0.25}}
    at_most: -28.5
  lock:
    claim: No run is lost
    claimed: 0
    value: {study: pilots, estimator: ici, metric: lost}
    at_most: 0
  paper:
    claim: The paper's method, which has no pilots, loses every run
    claimed: 1
    value: {study: no_pilots, estimator: ashour, metric: lost}
    at_least: 1
    note: The tables also give it the eight pilots, and its forecast to equalise with.
  bank:
    claim: At ν 0.01 the IMM is ahead of the single worst-case Kalman filter (dB)
    claimed: 4 or more
    value: {study: pilots, estimator: worst_case, metric: before}
    minus: {estimator: ici}
    at_least: 4
