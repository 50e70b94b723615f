app_name: torchchan-evaluate
header: Track OFDM channels, simulated or recorded, beside baselines and the Wiener bound.
footer: ""
template: |
  ${hydra.help.header}

  Usage: torchchan-evaluate [GROUP=CHOICE ...] [KEY=VALUE ...]
         In a checkout, python evaluate.py is the same command.

  Examples
    estimator=imm                            a link whose Doppler jumps mid-run
    estimator=kalman snr=[0,10,20] runs=64   another tracker, SNRs and sample size
    link=slot channel=tdl channel.speed=60   pilots twice a slot, TDL-C at 60 m/s
    link.antennas=4 link.streams=2           MIMO; with estimator.antenna_axes=2 the
                                             antennas share their statistics
    +link/impairments=[clock,spur]           faults of a real radio; experiment=stress
                                             runs each beside a genie
    link.domain=time                         real ICI and ISI
    runs=5000 stop.errors=1000               stop each point at 1,000 bit errors
    estimator=imm data=FILE                  track your recording; writes estimate.npy
    data=CAPTURE link=lte                    raw IQ to good CRCs; or link=wifi
    checkpoint=best.ckpt [data=FILE]         a tracker that torchchan-train made
    -m seed=0,1,2 output_dir=DIR             a sweep; then merge=DIR joins it

  Groups
  $APP_CONFIG_GROUPS
  Keys
    output_dir=DIR    where results.json, results.csv and the figures go; giving an
                      interrupted run's DIR again resumes it
    snr, symbols, runs, batch, seed, stop.errors, stop.width
    link.*, channel.*, estimator.*    settings of the chosen link, channel and estimator
    only=[STUDY]      run a part of an experiment
    variable=NAME     with data: which array of the file
    known=NAME        with data: the array with the pilots, if not called known
    axes=[...]        with data: from batch, antenna, time, subcarrier and tap
    tones=[...]       with data: uneven subcarrier indices; tones=fft for FFT order
    align=true        with data: each symbol has its own gain, phase and timing
    parts=pairs       with data: real numbers as complex ones; or imag_first, halves or real
    decimal=comma     with data: a text table's decimal mark, if in doubt; or point
    datatype=cf32_le  with data: the type of a headerless file, which holds raw IQ at
                      sample_rate=HZ, or width=N channel estimates for each symbol
    symbol_period=T   with data: in seconds, for findings in hertz
    prefix_ratio=R    with data: the prefix over the FFT size, for the clock offset in ppm
    added_snr=[...]   with a capture: add noise, for a curve of good CRCs against the SNR
    link.cell_id=N    with an LTE capture: this cell, not the strongest
    share_ports=false with an LTE capture: each port has statistics of its own

  --cfg job prints every key with its value. --hydra-help lists Hydra's own flags.
