# @package _global_
defaults:
  - shared/small
  - _self_

profile:
  name: quick
  note: >-
    The networks are barely trained: their rows show that the pipeline runs,
    not what the method can do.
  shipped: [gca_aligned]

data:
  copies: {train: 4, val: 1, test: 2}
  thumbnail_side: 80  # these pictures are under 160 pixels wide at a quarter of their size

train: {crop: 64, checkpoint_every: 25}
trainer: {max_steps: 100, val_check_interval: 100, log_every_n_steps: 10}
