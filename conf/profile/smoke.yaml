# @package _global_
defaults:
  - shared/small
  - _self_

profile:
  name: smoke
  note: A few steps on tiny pictures, to test the machinery. The networks are untrained.

data: {max_side: 160, thumbnail_side: 32}
model: {size: tiny}
train: {batch_size: 2, crop: 32, checkpoint_every: 2}
trainer: {max_steps: 4, val_check_interval: 4, log_every_n_steps: 1}
