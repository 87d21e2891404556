# @package _global_
# What the profiles for CPUs share: small pictures, crops, narrow networks and no perceptual loss.
profile:
  downscales: [4, 2, 1]
  finest_downscale: 1  # of the tables that have only one scale
  ablation_downscales: [1]
  super_resolution_downscales: [2, 1]  # for ×3 and ×6, so that both start from one thumbnail size
  ablation_seeds: 1
  ablation_recipe: {}  # changes by_model.gca for the ablations, where the profile reads that
  restore_at_full_size: false  # true scales results down, and trains no network for smaller scales
  shipped: []  # models whose rows use the package's weights
  without: []  # rows that the tables leave out, beside those of tables.without
  ber_data: []
  curve_bers: [1.0e-6, 1.0e-5, 1.0e-4, 1.0e-3]
  batch_size: 4  # that the recipe is meant for, over all ranks
  tflops: 0.02  # at which the plan turns work into hours; about one core's with these networks

data:
  max_side: 768

model:
  size: narrow

loss:
  perceptual: 0
