# @package _global_
# What the profiles for CPUs share: small pictures, crops, narrow networks and no perceptual loss.
profile:
  downscales: [4, 2, 1]
  ablation_downscales: [1]
  super_resolution_downscales: [2, 1]  # for ×3 and ×6, so that both start from one thumbnail size
  ablation_seeds: 1
  ablation_recipe: {}  # changes by_model.gca for the ablations, where the profile reads that
  restore_at_full_size: false  # true scales results down, and trains no network for smaller scales
  shipped: []  # models whose rows use the package's weights
  ber_data: []
  curve_bers: [1.0e-6, 1.0e-5, 1.0e-4, 1.0e-3]

data:
  max_side: 768

model:
  size: narrow

loss:
  perceptual: 0
