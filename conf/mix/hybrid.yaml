# What HybridTracker's shipped weights are trained on: random paths, many grids, and real faults.
draws: 8

vary:
  snr: {uniform: [-5, 30]}
  link.prefix: ${link.subcarriers}
  channel:
    _target_: torchchan.channels.generic.GenericChannel
    subcarriers: ${link.subcarriers}
    spacing: ${link.pilots.spacing}
    doppler: {choice: [{log_uniform: [0.001, 0.1]}, {log_uniform: [0.001, 0.03]}]}
    carrier_offset: {choice: [0, 0, 0, 0, {uniform: [-0.01, 0.01]}, {uniform: [-0.03, 0.03]}]}
  link.pilots.spacing: {choice: [1, 2, 2, 3, 4, 4, 4, 6, 8]}
  link.pilots.stagger: {choice: [0, 0, 0, 0, 1, 2, 3]}
  link.pilots.offset: {choice: [0, 0, 1]}
  link.guard: {choice: [[0, 0], [0, 0], [0, 0], [0, 0], [0, 0], [3, 2], [6, 5]]}

batches:
  slots: &slots
    share: 12
    smooth: true
    symbols: 14
    batch: 24
    once: {link.subcarriers: {choice: [24, 48, 60, 72, 72, 96]}}
    vary:
      channel.doppler: {choice: [{log_uniform: [0.0005, 0.03]}, {uniform: [0, 0.02]}]}
      link.pilots:
        _target_: torchchan.ofdm.Pilots
        period: 14
        symbols: {choice: [[2, 11], [2, 11], [3, 10], [2, 9], [2], [2, 7, 11], [0, 4, 7, 11], [2, 3, 10, 11]]}
        spacing: {choice: [2, 2, 2, 2, 3, 4, 6, 6]}
        width: {choice: [1, 1, 1, 1, 2]}
        offset: {choice: [0, 1]}
        stagger: {choice: [0, 0, 0, 0, 1, 3]}
  wide_slots:
    <<: *slots
    share: 6
    batch: 8
    once: {link.subcarriers: {choice: [120, 160, 192, 256, 300]}}
  # Nearly as many equal paths as pilots, so that the channel looks much like noise.
  crowded_slots:
    <<: *slots
    share: 1.2
    once: {link.subcarriers: {choice: [60, 72, 84]}}
    vary:
      channel:
        _target_: torchchan.channels.FadingChannel
        doppler: {log_uniform: [0.002, 0.03]}
        delays: [0, {uniform: [0, 2]}, {uniform: [1, 3]}, {uniform: [2, 5]}, {uniform: [3, 6]}, {uniform: [4, 7]}, {uniform: [5, 8]}, {uniform: [6, 9]}]
      link.pilots:
        _target_: torchchan.ofdm.Pilots
        period: 14
        symbols: {choice: [[2, 11], [3, 10], [2, 7, 11]]}
        spacing: {choice: [3, 4, 6, 6]}
  # As the first symbols of a causal stream.
  starts:
    <<: *slots
    share: 1.5
    symbols: 16
    batch: 16
    vary:
      channel.doppler: {log_uniform: [0.0005, 0.05]}
      link.pilots:
        _target_: torchchan.ofdm.Pilots
        period: 16
        symbols: {choice: [[2, 11], [2, 11], [2], [0], [0, 1], [0, 1, 2, 3], [0, 1, 2, 3, 4, 5, 6, 7], [0, 4, 7, 11]]}
        spacing: {choice: [1, 2, 2, 3, 4, 4, 6]}
        offset: {choice: [0, 1]}
        stagger: {choice: [0, 0, 0, 0, 1, 3]}
  frames:
    share: 3
    smooth: true
    symbols: {choice: [2, 4, 8, 16, 32]}
    batch: 16
    once: {link.subcarriers: {choice: [32, 48, 64, 96, 128]}}
    vary: {link.pilots.preamble: {choice: [0, 0, 0, 0, 0, 2]}}
  # Only the preamble tells the aliases of the comb apart.
  preambles:
    share: 3
    smooth: true
    symbols: {choice: [8, 12, 16]}
    batch: 8
    once: {link.subcarriers: {choice: [64, 96, 128, 160]}}
    vary:
      snr: {uniform: [10, 30]}
      channel.spacing: 6
      link.pilots: {_target_: torchchan.ofdm.Pilots, spacing: {choice: [4, 4, 6, 8]}, preamble: {choice: [1, 1, 2]}}
  packets:
    share: 1.5
    smooth: true
    symbols: {choice: [4, 8, 16, 32, 48]}
    batch: 16
    once: {link.subcarriers: {choice: [48, 64]}}
    vary:
      channel.spacing: 4
      channel.doppler: {log_uniform: [0.0001, 0.01]}
      channel.carrier_offset: {choice: [0, 0, {uniform: [-0.005, 0.005]}]}
      link.pilots: {_target_: torchchan.ofdm.Pilots, spacing: {choice: [8, 12, 15]}, offset: 4, preamble: {choice: [1, 2]}, stagger: {choice: [0, 0, 0, 3]}}
  irregular: &irregular
    share: 2.5
    smooth: true
    symbols: {choice: [16, 16, 28, 48, 80]}
    batch: 16
    once: {link.subcarriers: {choice: [32, 48, 64, 96]}}
    vary:
      link.pilots:
        _target_: torchchan.training.pilots.IrregularPilots
        spacing: {choice: [1, 2, 2, 3, 4, 6, 8]}
        period: {choice: [1, 1, 1, 2, 4, 7]}
        stagger: {choice: [0, 0, 0, 1]}
        kept: {choice: [1, 1, {uniform: [0.1, 1]}]}
        narrowest: {choice: [1, {uniform: [0.15, 0.7]}, {uniform: [0.15, 0.7]}]}
        widest: {choice: [1, 0.6]}
        preamble: {choice: [0, 0, 0, 1, 2]}
        dwell: {choice: [1, 4, 7, 14, 30, 50]}
        filled: {choice: [0, 0, 0.03, 0.1]}
        seed: {uniform: [0, 1000000000]}
  irregular_slots:
    <<: *irregular
    share: 5
    symbols: {choice: [8, 14, 14]}
    batch: 24
  windows: &windows
    share: 1.8
    smooth: true
    symbols: {choice: [64, 128, 128]}
    batch: 8
    once: {link.subcarriers: {choice: [32, 48, 64, 64, 96, 128, 200]}}
    vary:
      link.pilots.period: {choice: [1, 1, 1, 1, 1, 2, 4, 7]}
      link.pilots.preamble: {choice: [0, 0, 0, 1, 2]}
  drifting:
    <<: *windows
    share: 0.8
    symbols: 128
    vary:
      snr: {uniform: [10, 30]}
      link.impairments:
        fault:
          choice:
            - {_target_: torchchan.ofdm.ClockOffset, ppm: {uniform: [-60, 60]}}
            - {_target_: torchchan.ofdm.TimingSteps, samples: {uniform: [0.3, 1]}, period: {choice: [30, 50, 90]}}
  runs:
    share: 0.25
    smooth: false
    symbols: 96
    batch: 4
    once: {link.subcarriers: {choice: [32, 48, 64]}}
    vary: {link.pilots.period: {choice: [1, 1, 1, 1, 1, 2, 4]}}

scenarios:
  clean: {}
  plain: {}
  quiet: {}
  oscillator:
    link.impairments:
      fault:
        choice:
          - null
          - {_target_: torchchan.ofdm.ClockOffset, ppm: {uniform: [-20, 20]}}
          - {_target_: torchchan.ofdm.PhaseNoise, degrees: {log_uniform: [0.2, 5]}}
          - {_target_: torchchan.ofdm.GainSteps, decibels: {uniform: [1, 6]}, period: {choice: [40, 70]}}
          - {_target_: torchchan.ofdm.TimingSteps, samples: {uniform: [0.2, 1]}, period: {choice: [50, 90]}}
  interference:
    link.impairments:
      fault:
        choice:
          - {_target_: torchchan.ofdm.Spur, power: {uniform: [-10, 10]}, tone: {choice: [0, 2, -4]}}
          - {_target_: torchchan.ofdm.Interference, power: {uniform: [5, 25]}, over: noise, band: {choice: [[-8, -3], [2, 10]]}}
          - {_target_: torchchan.ofdm.Interference, power: {uniform: [8, 22]}, over: noise, rate: {uniform: [0.03, 0.3]}, duration: {choice: [1, 3, 14]}, width: {choice: [12, 24]}}
          - {_target_: torchchan.ofdm.Interference, power: {uniform: [8, 40]}, over: noise, rate: {uniform: [0.01, 0.1]}, width: {choice: [null, null, 1]}}
          - {_target_: torchchan.ofdm.CollidingPilots, power: {uniform: [-25, -8]}, period: 20}
  dropouts:
    link.impairments:
      fault: {_target_: torchchan.ofdm.Dropouts, rate: {uniform: [0.01, 0.2]}, duration: {choice: [1, 2]}}
