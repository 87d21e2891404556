# @package _global_
# Hand-wired starting weights and a few steps: the cpu profile of version 0.1, whose runs it finds.
defaults:
  - shared/small
  - _self_
  - override /data: folder

profile:
  name: cpu_wired
  note: >-
    Narrow networks, trained for minutes on crops of a small data set.
    These figures are not comparable with the paper's.
  curve_bers: [1.0e-6, 1.0e-5, 1.0e-4, 3.0e-4, 1.0e-3]
  batch_size: 8
  # By downscale. The smaller pictures are close to their thumbnails, and leave less to learn.
  steps: {by_1: 1000, by_2: 300, by_4: 150}

by_model:
  refine: {copies: 2}  # its BER is ten times the others'
  srmd: {steps: 400}
  usrnet: {steps: 400}

data:
  copies:
    train: ${oc.select:by_model.${model.name}.copies,5}
    val: 1
    test: 3

train: {crop: 64, checkpoint_every: 125}
trainer:
  max_steps: ${oc.select:by_model.${model.name}.steps,${oc.select:profile.steps.by_${data.downscale},150}}
  val_check_interval: 500
