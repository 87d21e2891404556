# The ablation without Laplacian fusion: EPDN's network under GCA's losses.
defaults:
  - shared/two_stage@_here_
  - _self_

name: gca_pooling
module:
  network:
    _target_: jpegmend.nets.gca.Epdn
    enhancer_width: ${model.presets.${model.size}.enhancer_width}
