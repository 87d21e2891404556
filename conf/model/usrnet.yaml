defaults:
  - shared/base@_here_
  - _self_
  - override /loss@_global_.loss: l1

name: usrnet
input_stage: thumbnail
scale: 3
presets:
  paper: {width: 64, blocks: 2, iterations: 8, learning_rate: 1.0e-4, warmup_steps: 0}
  narrow: {width: 8, blocks: 1, iterations: 3, learning_rate: 1.0e-3, warmup_steps: 30}
  tiny: {width: 4, blocks: 1, iterations: 2, learning_rate: 2.0e-4, warmup_steps: 0}
module:
  network:
    _target_: jpegmend.nets.usrnet.Usrnet
    init: ${model.init}
    scale: ${model.scale}
    width: ${model.presets.${model.size}.width}
    blocks: ${model.presets.${model.size}.blocks}
    iterations: ${model.presets.${model.size}.iterations}
