defaults:
  - estimator: neural_imm
  - link: comb
  - channel: jakes
  - mix: general
  - trainer: default
  - experiment: null  # a paper's, for its link and channel
  - _self_
  - override hydra/help: train
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
resume: null           # a last.ckpt, or its folder

loss: null             # error, likelihood, bits or prediction; if null, error where there is a truth
learning_rate: 0.02
half_life: 100         # steps in which the learning rate halves
patience: 4            # checks without a new best, after which it stops
symbols: 96            # in each frame, at the most
truncation: 128        # symbols that a gradient flows back through
batch: 16              # frames in each step, on each process

snr: 20                # dB; one value, or a list to draw from
validation_batches: 6  # of a simulation

data: null             # a recording to train on, in place of a simulation
share: 1.0             # the first part of it that is used at all
held_out: 0.15         # the last part of that, which validates
most_symbols: 100000   # of a file of many frames; the rest is left out
variable: null         # this and the next eight are as for evaluation
known: null
axes: null
tones: null
align: null
parts: null
decimal: null
datatype: null
width: null

# The first draw of a simulation fills this, for the genie-aided estimators.
truth: null

hydra:
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  callbacks:
    summary:
      _target_: torchchan.cli.jobs.SweepSummary
