# @package _global_
# GCA learns from a random start. docs/networks.md gives the reasons for this recipe.
defaults:
  - shared/small
  - _self_
  - override /data: folder
  - override /optimizer: muon

profile:
  name: cpu
  note: >-
    Narrow networks, trained briefly on crops of a small data set, with Muon in place of Adam.
    EPDN, SRMD and USRNet train for far fewer steps than GCA, so their rows rank no architectures.
    These figures are not comparable with the paper's.
  curve_bers: [1.0e-6, 1.0e-5, 1.0e-4, 3.0e-4, 1.0e-3]
  ablation_seeds: 3
  ablation_recipe:
    {size: narrow, steps: 800, batch_size: 4, crop: 32, crop_width: 64, picture_pace: 8,
     val_check_interval: 200}
  restore_at_full_size: true
  shipped: [gca_aligned, refine]
  batch_size: ${oc.select:by_model.${model.family}.batch_size,8}

by_model:
  gca:
    size: medium
    init: mirrored
    steps: 10000
    learning_rate: 1.5e-3
    picture_pace: 2
    weight_decay: 0.05
    zoom: [3.5, 16]
    batch_size: 6
    crop_width: 128
    crops_per_picture: 2
    val_check_interval: 1000
  epdn: {steps: 1000}
  gca_aligned:
    steps: 1200
    learning_rate: 1.5e-3
    ber: [1.0e-5, 2.0e-5, 5.0e-5, 1.0e-4, 7.0e-4]
    zoom: [3.5, 24]
    cameras: 0.35
    batch_size: 12
    crops_per_picture: 6
  srmd: {steps: 400}
  usrnet: {steps: 400}

data:
  val_share: 0.014
  copies: {train: 1, val: 1, test: 1}

model:
  size: ${oc.select:by_model.${model.family}.size,narrow}
  init: ${oc.select:by_model.${model.family}.init,wired}
  presets:
    narrow:
      enhancer_width: 16
  module:
    learning_rate: ${oc.select:by_model.${model.family}.learning_rate,${model.presets.${model.size}.learning_rate}}
    hold: 0.3

loss: {adversarial: 0, feature_matching: 0, edge: 0}

train:
  crop: ${oc.select:by_model.${model.family}.crop,48}
  crop_width: ${oc.select:by_model.${model.family}.crop_width,96}
  crops_per_picture: ${oc.select:by_model.${model.family}.crops_per_picture,4}
  fresh_damage: true
  thumbnail_zoom: ${oc.select:by_model.${model.family}.zoom,null}
  camera_thumbnails: ${oc.select:by_model.${model.family}.cameras,0}
  checkpoint_every: 125

trainer:
  max_steps: ${oc.select:by_model.${model.name}.steps,${oc.select:by_model.${model.family}.steps,1000}}
  val_check_interval: ${oc.select:by_model.${model.family}.val_check_interval,200}
