# @package _global_
# The paper's data, sizes and schedule. UNTESTED ON A GPU: it has run for a few steps on CPUs only.
defaults:
  - _self_
  - override /data: cityscapes

profile:
  name: paper
  note: The paper's data, sizes and schedule. This profile's GPU settings are untested.
  downscales: [4, 2, 1]
  finest_downscale: 1
  ablation_downscales: [4, 2]
  super_resolution_downscales: [4, 2]  # for ×3 and ×6: thumbnails of 170×85
  ablation_seeds: 1
  ablation_recipe: {}
  restore_at_full_size: false
  shipped: [gca_aligned]
  ber_data: [afhq, celeba_hq]
  curve_bers: [1.0e-6, 1.0e-5, 1.0e-4, 3.0e-4, 1.0e-3]
  batch_size: 4
  tflops: 35

data:
  cache: compact

model:
  size: paper
  init: paper
  # The entries are for pictures 512, 1024 and 2048 pixels wide.
  levels: ${by_side:${data.side},${data.downscale},[2,3,4]}
  presets:
    paper:
      fusion_width: ${by_side:${data.side},${data.downscale},[64,64,32]}
  precision: auto  # untested: bf16 where the GPU has it. Networks are always channels-last.
  compile: false  # untested: true compiles once for each run, since all batches have one size

by_model:
  usrnet:
    at_once: ${by_side:${data.side},${data.downscale},[4,1,1]}

train:
  epochs: 200
  # So that every job fits a card of 24 GB: docs/networks.md has the count.
  at_once: ${oc.select:by_model.${model.name}.at_once,${by_side:${data.side},${data.downscale},[4,2,1]}}
  crop: null
  loader_workers: 4  # untested

trainer:
  benchmark: true  # untested: lets cuDNN pick its kernels
  val_check_interval: 5000
