# Arguments of Lightning's Trainer. Add others with +trainer.NAME=VALUE.
accelerator: auto
strategy: auto
devices: 1  # on each node
num_nodes: 1
max_steps: null  # null derives it from train.epochs
val_check_interval: 1000
log_every_n_steps: 50
