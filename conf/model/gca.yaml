defaults:
  - shared/two_stage@_here_
  - _self_

name: gca
module:
  network:
    _target_: jpegmend.nets.gca.Gca
    fusion_width: ${model.presets.${model.size}.fusion_width}
    levels: ${model.levels}
