# @package _global_
defaults:
  - shared/small
  - _self_

profile:
  name: smoke
  note: A few steps on tiny pictures, to test the machinery. The networks are untrained.
  batch_size: 2

data: {max_side: 160, thumbnail_side: 32}
model: {size: tiny}
train: {crop: 32, checkpoint_every: 2}
trainer: {max_steps: 4, val_check_interval: 4, log_every_n_steps: 1}
