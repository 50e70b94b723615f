app_name: torchchan-train
header: Train a channel tracker on simulated links or on your recording.
footer: ""
template: |
  ${hydra.help.header}

  Usage: torchchan-train [GROUP=CHOICE ...] [KEY=VALUE ...]
         In a checkout, python train.py is the same command.

  Examples
    estimator=hybrid data=FILE               learn your site, with or without its true channel
    estimator=neural_kalman                  a wide mix of simulated links
    estimator=gru link=slot channel=tdl      one link
    estimator=kalman estimator.doppler=0.2   a filter, from a wrong model
    estimator=banelli                        a paper's tracker on the paper's link
    resume=DIR/last.ckpt                     go on after a stop
    trainer.devices=2                        two processes

  Then: torchchan-evaluate checkpoint=DIR/best.ckpt [data=FILE], or torchchan.load in Python.

  Groups
  $APP_CONFIG_GROUPS
  Keys
    output_dir=DIR    where best.ckpt, last.ckpt, metrics.csv and learning.png go
    loss=NAME         error, likelihood, bits, or prediction, which needs no truth
    trainer.max_steps, trainer.max_time=DD:HH:MM:SS, trainer.*    Lightning's Trainer
    learning_rate, half_life, patience, symbols, truncation, batch, seed
    share, held_out   with data: the part of the file to use, and the part of that to validate on
    variable, known, axes, tones, align, parts, decimal, datatype, width
                      with data: as for torchchan-evaluate

  --cfg job prints every key with its value. --hydra-help lists Hydra's own flags.
