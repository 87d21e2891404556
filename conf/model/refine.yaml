# Improves the blocks that guided repair estimated. Every preset's weights stay under 3 MB.
defaults:
  - shared/base@_here_
  - _self_
  - override /loss@_global_.loss: mse

name: refine
input_stage: guided
presets:
  paper: {width: 12, halvings: 2, learning_rate: 5.0e-4, warmup_steps: 100}
  narrow: {width: 8, halvings: 2, learning_rate: 1.0e-3, warmup_steps: 30}
  tiny: {width: 6, halvings: 1, learning_rate: 1.0e-3, warmup_steps: 0}
module:
  network:
    _target_: jpegmend.nets.refine.LostBlockRefiner
    width: ${model.presets.${model.size}.width}
    halvings: ${model.presets.${model.size}.halvings}
