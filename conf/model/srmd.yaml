defaults:
  - shared/base@_here_
  - _self_
  - override /loss@_global_.loss: mse

name: srmd
input_stage: thumbnail
scale: 3
presets:
  paper: {width: 128, depth: 12, learning_rate: 2.0e-4, warmup_steps: 0}
  narrow: {width: 48, depth: 8, learning_rate: 1.0e-3, warmup_steps: 30}
  tiny: {width: 8, depth: 3, learning_rate: 2.0e-4, warmup_steps: 0}
module:
  network:
    _target_: jpegmend.nets.srmd.Srmd
    init: ${model.init}
    scale: ${model.scale}
    width: ${model.presets.${model.size}.width}
    depth: ${model.presets.${model.size}.depth}
