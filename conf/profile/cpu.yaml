# @package _global_
defaults:
  - shared/small
  - _self_
  - override /data: folder

profile:
  name: cpu
  note: >-
    Narrow networks, trained for minutes on crops of a small data set.
    These figures are not comparable with the paper's.
  curve_bers: [1.0e-6, 1.0e-5, 1.0e-4, 3.0e-4, 1.0e-3]
  # By downscale. The smaller pictures are close to their thumbnails, and leave less to learn.
  steps: {by_1: 1000, by_2: 500, by_4: 250}

data:
  copies: {train: 5, val: 1, test: 3}

train: {batch_size: 8, crop: 64, checkpoint_every: 125}
trainer:
  max_steps: ${oc.select:profile.steps.by_${data.downscale},250}
  val_check_interval: 500
