# @package _global_
# Learned and model-based trackers on the same draws; docs/training.md has the trainings.
defaults:
  - /estimator@estimators.neural_imm: neural_imm
  - /estimator@estimators.imm: imm
  - /estimator@estimators.kalman: kalman
  - /estimator@estimators.hinf: hinf
  - /estimator@estimators.yule_walker: yule_walker
  - /estimator@estimators.lmmse: lmmse
  - /estimator@estimators.rls: rls
  - /estimator@estimators.lms: lms
  - /estimator@estimators.ls: ls
  - override /link: impaired
  - override /channel: jakes
  - _self_

trained: trained  # holds the output_dir of each training, under its estimator's name
snr: 10
symbols: 200
runs: 8
link: {burst_rate: 0.0}

estimators:
  neural_kalman: {_target_: torchchan.load, label: Neural Kalman, path: "${trained}/neural_kalman/best.ckpt"}
  neural_hinf: {_target_: torchchan.load, label: Neural H∞, path: "${trained}/neural_hinf/best.ckpt"}
  kalmannet: {_target_: torchchan.load, label: KalmanNet, path: "${trained}/kalmannet/best.ckpt"}
  gru: {_target_: torchchan.load, label: GRU, path: "${trained}/gru/best.ckpt"}

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: [100, null]}
  early: {signal: nmse, label: NMSE (dB), scale: db, window: [0, 32]}
  stated: {signal: stated_nmse, label: Stated NMSE (dB), scale: db, window: [100, null]}
  seconds: {signal: seconds, label: Seconds per symbol, scale: log}

studies:
  jakes:
    metrics: [nmse, early, stated, seconds]
    sweep: {channel.doppler: [0.003, 0.02, 0.08]}
  bursts:
    metrics: [nmse]
    set: {link.burst_rate: 0.1}
  shipped:
    estimators: [neural_imm, imm]
    metrics: [nmse]
    set: {snr: [5, 20], symbols: 400, runs: 3}
    sweep: {channel.doppler: [0.003, 0.08], link.subcarriers: [48, 128]}

tables:
  jakes: {study: jakes, metrics: [nmse, early], across: channel.doppler}
  bursts: {study: bursts, metrics: [nmse], title: Bursts of 20 dB on half of the band}
  cost: {study: jakes, metrics: [stated, seconds], where: {channel.doppler: 0.02}}

figures:
  learned:
    title: Learned trackers on plain Jakes fading
    panels:
      - study: jakes
        metrics: [nmse]
        estimators: [neural_imm, imm, neural_kalman, neural_hinf, kalmannet, gru, yule_walker]
        x: channel.doppler
        x_log: true
        x_label: Doppler

claims:
  hybrid:
    claim: Neural Kalman, given no statistics, minus Yule-Walker AR(2) (dB)
    claimed: 0 at most
    value: {study: jakes, estimator: neural_kalman, metric: nmse}
    minus: {estimator: yule_walker}
    reduce: max
    at_most: 0
  harmless:
    claim: Largest loss of the shipped Neural IMM to IMMTracker (dB)
    claimed: 0.3 at most
    value: {study: shipped, estimator: neural_imm, metric: nmse}
    minus: {estimator: imm}
    reduce: max
    at_most: 0.3
