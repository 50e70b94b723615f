# @package _global_
# The faults of real radios, one at a time: IMMTracker beside LS and a causal LMMSE genie.
defaults:
  - /estimator@estimators.imm: imm
  - /estimator@estimators.ls: ls
  - /estimator@estimators.genie: genie
  - override /channel: jakes
  - _self_

snr: [10, 28]
symbols: 600
runs: 6

# 288 tones at 30 kHz, and 12 off-grid paths with an exponential power delay profile of 300 ns.
link: {subcarriers: 512, prefix: 36, guard: [112, 112]}
channel:
  doppler: 0.005
  delays: [0.1, 1.9, 4.3, 5.7, 6.7, 8.8, 10.5, 11.7, 14.1, 14.9, 17.0, 18.8]
  powers: [0.274, 0.2, 0.131, 0.102, 0.086, 0.059, 0.044, 0.036, 0.023, 0.02, 0.014, 0.01]
scored: [300, 600]

channels:
  # The same with a 13th path, 6 dB below their sum.
  birth:
    _target_: torchchan.channels.FadingChannel
    doppler: 0.005
    delays: [0.1, 1.9, 4.3, 5.7, 6.7, 8.8, 10.5, 11.7, 14.1, 14.9, 17.0, 18.8, 25.4]
    powers: [0.274, 0.2, 0.131, 0.102, 0.086, 0.059, 0.044, 0.036, 0.023, 0.02, 0.014, 0.01, 0.25]
    normalize: false
    events:
      birth: {_target_: torchchan.channels.PathBirth, path: 12, at: 400, ramp: "${ramp}"}
      death: {_target_: torchchan.channels.PathDeath, path: 0, at: 400, ramp: "${ramp}"}
  # 85% of the 42.7 samples that a pilot on every twelfth tone can tell apart.
  dense: {_target_: torchchan.channels.exponential_channel, paths: 100, spacing: 0.3636, decay: 0.0, doppler: 0.005}
  clusters:
    _target_: torchchan.channels.FadingChannel
    doppler: 0.014
    delays: [0.4, 4.3, 8.8, 14.1]
    powers: [0.45, 0.3, 0.15, 0.1]
    angles: [25, 140, 70, 110]
    angle_spread: 1.0
  train: {_target_: torchchan.channels.HighSpeedTrainChannel, subcarrier_spacing: 3.0e+4, subcarriers: 512, prefix: 36}
ramp: 50

estimators:
  phase_genie:
    _target_: torchchan.evaluation.genie.Genie
    label: Genie without the phase
    inputs: {statistics: statistics, noise_variance: noise_variance, used: used}
    prefix: ${link.prefix}
    phase_noise: ${degrees}
degrees: 1

metrics:
  nmse: {signal: nmse, label: NMSE (dB), scale: db, window: "${scored}", statistic: median}
  worst_nmse: {signal: nmse, label: Worst NMSE (dB), scale: db, window: "${scored}", statistic: max}
  gap: {signal: nmse, over: genie, label: Median gap, scale: db, window: "${scored}", statistic: median}
  worst: {signal: nmse, over: genie, label: Worst gap, scale: db, window: "${scored}", statistic: max}
  over_phase_genie: {signal: nmse, over: phase_genie, label: Median gap to the genie without the phase, scale: db, window: "${scored}", statistic: median}
  stated: {signal: stated_over_real, label: Stated less real, scale: db, window: "${scored}", statistic: median}
  lost: {signal: nmse, label: Above −12 dB, statistic: share_above, threshold: 0.0631}

studies:
  main:
    estimators: [imm, ls, genie]
    metrics: [nmse, worst_nmse, gap, worst, stated]
    scenarios:
      clean: {}
      clock_5ppm: {link.impairments: [{_target_: torchchan.ofdm.ClockOffset, ppm: 5}]}
      clock_20ppm: {link.impairments: [{_target_: torchchan.ofdm.ClockOffset, ppm: 20}]}
      clock_5ppm_followed: {link.impairments: [{_target_: torchchan.ofdm.ClockOffset, ppm: 5, follow: true}]}
      clock_20ppm_followed: {link.impairments: [{_target_: torchchan.ofdm.ClockOffset, ppm: 20, follow: true}]}
      timing_steps: {link.impairments: [{_target_: torchchan.ofdm.TimingSteps, samples: 1, period: 100}]}
      agc_step: {link.impairments: [{_target_: torchchan.ofdm.GainSteps, decibels: 6, period: 400}]}
      phase_noise_1deg: {link.impairments: [{_target_: torchchan.ofdm.PhaseNoise, degrees: 1}]}
      phase_noise_5deg: {link.impairments: [{_target_: torchchan.ofdm.PhaseNoise, degrees: 5}]}
      slot_phase: {link.impairments: [{_target_: torchchan.ofdm.SlotPhase, slot: 14}]}
      dc_spur: {link.impairments: [{_target_: torchchan.ofdm.Spur, power: 0}]}
      narrowband: {link.impairments: [{_target_: torchchan.ofdm.Interference, power: 0, band: [55, 66]}]}
      neighbour: {link.impairments: [{_target_: torchchan.ofdm.Interference, power: 15, over: noise, band: [0, 95]}]}
      neighbour_at_edge: {link.impairments: [{_target_: torchchan.ofdm.Interference, power: 15, over: noise, band: [48, 143]}]}
      bursts:
        link.impairments: [{_target_: torchchan.ofdm.Interference, power: 15, over: noise, rate: 0.333, duration: 14, width: 48}]
      colliding_pilots: {link.impairments: [{_target_: torchchan.ofdm.CollidingPilots, power: -10, period: 140}]}
      impulses: {link.impairments: [{_target_: torchchan.ofdm.Interference, power: 10, rate: 0.02}]}
      dropouts: {link.impairments: [{_target_: torchchan.ofdm.Dropouts, rate: 0.02, duration: 2}]}
      birth_and_death: {channel: "${channels.birth}"}
      sudden_birth: {channel: "${channels.birth}", ramp: 0}
      blockage: {channel.events: [{_target_: torchchan.channels.Blockage, at: 400, depth: 20, ramp: 50}]}
      dense_paths: {channel: "${channels.dense}", link.pilots.spacing: 12, link.pilots.offset: 6}
      clusters: {channel: "${channels.clusters}"}
      train: {channel: "${channels.train}"}
      train_sparse_pilots: {channel: "${channels.train}", link.pilots.period: 4}
  # The phase noise again, beside a genie that knows only how far the phase walks.
  phase:
    estimators: [imm, phase_genie, genie]
    metrics: [gap, over_phase_genie, stated]
    set: {link.impairments: [{_target_: torchchan.ofdm.PhaseNoise, degrees: "${degrees}"}]}
    sweep: {degrees: [1, 5]}
  # Two training symbols and then four pilots, with decisions. The genie is given the sent symbols.
  packets:
    estimators: [imm, ls, genie]
    metrics: [nmse, worst_nmse, gap, stated, lost]
    set:
      snr: 10
      symbols: 50
      scored: null
      runs: ${packets}
      link.subcarriers: 64
      link.prefix: 16
      link.guard: [6, 5]
      link.pilots: {_target_: torchchan.ofdm.Pilots, spacing: 14, offset: 5, preamble: 2}
      estimators.imm.constellation: qpsk
      estimators.genie.inputs: {known: sent, statistics: statistics, noise_variance: noise_variance, used: used}
    scenarios:
      wifi_11a: {channel: {_target_: torchchan.channels.exponential_channel, paths: 8, spacing: 0.9, decay: 3.5, doppler: 0.0001}}
      wifi_11p: {channel: {_target_: torchchan.channels.exponential_channel, paths: 8, spacing: 0.9, decay: 3.5, doppler: 0.004}}
packets: 100

tables:
  nmse: {study: main, metrics: [nmse], across: estimator, title: The median run}
  gap: {study: main, estimators: [imm, ls], metrics: [gap, worst, stated], across: estimator, title: Against the genie in dB}
  phase: {study: phase, estimators: [imm, phase_genie], metrics: [gap, over_phase_genie, stated], title: Under phase noise in dB}
  packets: {study: packets, metrics: [nmse, lost], title: 802.11 packets}

figures:
  stress:
    title: The faults of real radios on 288 tones, against a genie that knows all but the gains and the noise
    height: 7.5
    panels:
      - {study: main, metrics: [gap], x: scenario, title: The median run, x_label: Error over the genie's (dB)}
      - {study: main, metrics: [worst], x: scenario, title: The worst run, x_label: Error over the genie's (dB)}
      - {study: main, metrics: [stated], x: scenario, estimators: [imm, ls], title: The stated variance, x_label: Variance over the real error (dB)}

# The median run has a target, and the worst run may miss it by 4 dB.
claims:
  clean_10:
    claim: "No fault at 10 dB: median gap (dB)"
    claimed: 1 at most
    value: &clean_10 {study: main, estimator: imm, metric: gap, where: {scenario: [clean], snr: 10}}
    at_most: 1
  clean_10_worst: {claim: The same in the worst run, claimed: 5 at most, value: {<<: *clean_10, metric: worst}, at_most: 5}
  clean_28:
    claim: "No fault at 28 dB: median gap (dB)"
    claimed: 1.2 at most
    value: &clean_28 {study: main, estimator: imm, metric: gap, where: {scenario: [clean], snr: 28}}
    at_most: 1.2
  clean_28_worst: {claim: The same in the worst run, claimed: 5.2 at most, value: {<<: *clean_28, metric: worst}, at_most: 5.2}
  oscillator_10:
    claim: "Clock offset, timing and AGC steps at 10 dB: median gap (dB)"
    claimed: 1.5 at most
    value: &oscillator_10 {study: main, estimator: imm, metric: gap, where: {scenario: [clock_5ppm, clock_20ppm, clock_5ppm_followed, clock_20ppm_followed, timing_steps, agc_step], snr: 10}}
    at_most: 1.5
  oscillator_10_worst: {claim: The same in the worst run, claimed: 5.5 at most, value: {<<: *oscillator_10, metric: worst}, at_most: 5.5}
  oscillator_28:
    claim: "Clock offset, timing and AGC steps at 28 dB: median gap (dB)"
    claimed: 2 at most
    value: &oscillator_28 {study: main, estimator: imm, metric: gap, where: {scenario: [clock_5ppm, clock_20ppm, clock_5ppm_followed, clock_20ppm_followed, timing_steps, agc_step], snr: 28}}
    at_most: 2
  oscillator_28_worst: {claim: The same in the worst run, claimed: 6 at most, value: {<<: *oscillator_28, metric: worst}, at_most: 6}
  phase_noise_10:
    claim: "Phase noise at 10 dB: median gap (dB)"
    claimed: 1.5 at most
    value: &phase_noise_10 {study: main, estimator: imm, metric: gap, where: {scenario: [phase_noise_1deg, phase_noise_5deg], snr: 10}}
    at_most: 1.5
    reason: The genie is given each symbol's phase. At 5°, even the genie that must find it from the pilots misses this target.
  phase_noise_10_worst: {claim: The same in the worst run, claimed: 5.5 at most, value: {<<: *phase_noise_10, metric: worst}, at_most: 5.5}
  phase_noise_28:
    claim: "Phase noise at 28 dB: median gap (dB)"
    claimed: 2 at most
    value: &phase_noise_28 {study: main, estimator: imm, metric: gap, where: {scenario: [phase_noise_1deg, phase_noise_5deg], snr: 28}}
    at_most: 2
    reason: The genie is given each symbol's phase. Finding it from the pilots costs even a genie about 1 dB.
  phase_noise_28_worst: {claim: The same in the worst run, claimed: 6 at most, value: {<<: *phase_noise_28, metric: worst}, at_most: 6}
  phase_noise_found:
    claim: "Phase noise: median gap to the genie that must find the phase (dB)"
    claimed: 1.5 at most
    value: {study: phase, estimator: imm, metric: over_phase_genie}
    at_most: 1.5
  interference:
    claim: "Steady interference: median gap (dB)"
    claimed: 2 at most
    value: &interference {study: main, estimator: imm, metric: gap, where: {scenario: [dc_spur, narrowband, neighbour]}}
    at_most: 2
  interference_worst: {claim: The same in the worst run, claimed: 6 at most, value: {<<: *interference, metric: worst}, at_most: 6}
  change:
    claim: "Bursts, births and blockage: median gap (dB)"
    claimed: 5 at most
    value: &change {study: main, estimator: imm, metric: gap, where: {scenario: [bursts, birth_and_death, blockage]}}
    at_most: 5
  change_worst: {claim: The same in the worst run, claimed: 9 at most, value: {<<: *change, metric: worst}, at_most: 9}
  dense:
    claim: "Dense paths: median gap (dB)"
    claimed: 2.5 at most
    value: &dense {study: main, estimator: imm, metric: gap, where: {scenario: [dense_paths]}}
    at_most: 2.5
  dense_worst: {claim: The same in the worst run, claimed: 6.5 at most, value: {<<: *dense, metric: worst}, at_most: 6.5}
  clusters:
    claim: "Clusters: median gap (dB)"
    claimed: 7.5 at most
    value: &clusters {study: main, estimator: imm, metric: gap, where: {scenario: [clusters]}}
    at_most: 7.5
  clusters_worst: {claim: The same in the worst run, claimed: 11.5 at most, value: {<<: *clusters, metric: worst}, at_most: 11.5}
  train_10:
    claim: "Train at 10 dB: median NMSE (dB)"
    claimed: -32 at most
    value: &train_10 {study: main, estimator: imm, metric: nmse, where: {scenario: [train], snr: 10}}
    at_most: -32
  train_10_worst: {claim: The same in the worst run, claimed: -28 at most, value: {<<: *train_10, metric: worst_nmse}, at_most: -28}
  train_28:
    claim: "Train at 28 dB: median NMSE (dB)"
    claimed: -48 at most
    value: &train_28 {study: main, estimator: imm, metric: nmse, where: {scenario: [train], snr: 28}}
    at_most: -48
  train_28_worst: {claim: The same in the worst run, claimed: -44 at most, value: {<<: *train_28, metric: worst_nmse}, at_most: -44}
  sparse_train_10:
    claim: "Train with sparse pilots at 10 dB: median NMSE (dB)"
    claimed: -26 at most
    value: &sparse_train_10 {study: main, estimator: imm, metric: nmse, where: {scenario: [train_sparse_pilots], snr: 10}}
    at_most: -26
  sparse_train_10_worst: {claim: The same in the worst run, claimed: -22 at most, value: {<<: *sparse_train_10, metric: worst_nmse}, at_most: -22}
  sparse_train_28:
    claim: "Train with sparse pilots at 28 dB: median NMSE (dB)"
    claimed: -40 at most
    value: &sparse_train_28 {study: main, estimator: imm, metric: nmse, where: {scenario: [train_sparse_pilots], snr: 28}}
    at_most: -40
  sparse_train_28_worst: {claim: The same in the worst run, claimed: -36 at most, value: {<<: *sparse_train_28, metric: worst_nmse}, at_most: -36}
  packets:
    claim: Share of 802.11a and 802.11p packets above −12 dB
    claimed: 0
    value: {study: packets, estimator: imm, metric: lost}
    at_most: 0
  variance:
    claim: Median stated variance less the real error, on every fault (dB)
    claimed: within 3
    value: {study: main, estimator: imm, metric: stated}
    at_least: -3
    at_most: 3
  baseline:
    claim: Median NMSE less that of LS, on every fault (dB)
    claimed: 0 at most
    value: {study: main, estimator: imm, metric: nmse}
    minus: {estimator: ls}
    at_most: 0
