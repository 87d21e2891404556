# The paper's five losses and weights, as the authors' release applies them: see docs/release.md.
defaults:
  - paper
  - _self_

perceptual_on_coarse: true
one_update: true
charbonnier_as_released: true
