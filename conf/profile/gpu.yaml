# @package _global_
# A day's work for one GPU: the paper's networks and losses at 512×256, on any folder of large
# photos. UNTESTED ON A GPU: it has run for a few steps on CPUs only.
defaults:
  - _self_
  - override /data: folder

profile:
  name: gpu
  note: >-
    The paper's networks and losses at 512×256, on other pictures and with a far shorter schedule.
    These figures are not comparable with the paper's. This profile's GPU settings are untested.
  downscales: [4]
  finest_downscale: 4
  ablation_downscales: [4]
  super_resolution_downscales: [4, 4]
  ablation_seeds: 1
  ablation_recipe: {}
  restore_at_full_size: false
  shipped: [gca_aligned]
  without: [srmd, usrnet]
  ber_data: []
  curve_bers: [1.0e-6, 1.0e-5, 1.0e-4, 3.0e-4, 1.0e-3]
  batch_size: 4
  tflops: 35

data:
  shape: [2048, 1024]  # Cityscapes', so that a file gets as many flips as there
  side: 2048
  downscale: 4
  copies: {train: 8, val: 1, test: 1}
  cache: compact

model:
  size: paper
  init: paper

train:
  loader_workers: 4

trainer:
  max_steps: 56000
  benchmark: true  # untested: lets cuDNN pick its kernels
  val_check_interval: 2800
