# Arguments of Lightning's Trainer; +trainer.KEY=VALUE adds any other.
max_steps: 400
max_time: "00:00:08:00"  # days:hours:minutes:seconds
max_epochs: null
limit_train_batches: 50  # the steps of an epoch, after which it validates and saves
gradient_clip_val: 1.0
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
enable_progress_bar: true
