defaults:
  - _self_
  - estimator: imm
  - link: comb
  - channel: speed_change
  - experiment: default
  - override hydra/help: evaluate
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
seed: 0

snr: [0, 5, 10, 15, 20]  # dB; one value or a list
symbols: 600             # in each run
runs: 16                 # at each point; the most, if stop is set
batch: null              # runs simulated at once; if null, as many as fit in little memory
stop:
  errors: null           # stop a point once every BER rests on this many bit errors,
  width: null            # or once every interval in dB is at most this wide

checkpoint: null         # a trained tracker, in place of the estimator

data: null               # a recording to track, in place of a simulation
variable: null           # which array of the file
known: null              # the array with its pilots, if that has another name
axes: null               # its axes, from batch, antenna, time, subcarrier and tap
tones: null              # its subcarrier indices, if uneven
align: null              # whether each symbol has its own gain, phase and timing
parts: null              # how real numbers form complex ones: pairs, imag_first, halves or real
decimal: null            # a text table's decimal mark, if in doubt: point or comma
datatype: null           # a headerless file's samples, by SigMF's name: cu8, ci16_le, cf32_le, ...
sample_rate: null        # of raw IQ, in hertz
width: null              # of a headerless file of channel estimates: the values in each symbol
symbol_period: null      # in seconds, for findings in hertz
prefix_ratio: null       # the prefix over the FFT size, for the clock offset in ppm

# For a capture of raw IQ, with link=lte or link=wifi.
added_snr: null          # dB, one value or a list: receive it again under this much noise
noise_draws: null        # at each of those; if null, enough for 32 CRCs
decisions: true          # Wi-Fi: the estimator also learns from the data, if it can
share_ports: true        # LTE on 6 resource blocks: the ports share their statistics and offsets

merge: null              # the output_dir of a sweep to join into one report
only: null               # the studies to run; all if null

# An experiment fills these.
estimators: {}
metrics: {}
studies: {}
tables: {}
figures: {}
claims: {}

# Each point of a simulation fills this, for the genie-aided estimators.
truth: null

hydra:
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  callbacks:
    summary:
      _target_: torchchan.cli.jobs.SweepSummary
