# Improves the blocks that guided repair estimated. Every preset's weights stay under 3 MB.
defaults:
  - shared/base@_here_
  - _self_
  - override /loss@_global_.loss: log_mse

name: refine
input_stage: guided
presets:
  paper: {width: 64, blocks: 4, learning_rate: 6.0e-4, warmup_steps: 100}
  narrow: {width: 64, blocks: 4, learning_rate: 6.0e-4, warmup_steps: 30}
  tiny: {width: 8, blocks: 1, learning_rate: 1.0e-3, warmup_steps: 0}
module:
  betas: [0.9, 0.99]
  network:
    _target_: jpegmend.nets.refine.LostBlockRefiner
    width: ${model.presets.${model.size}.width}
    blocks: ${model.presets.${model.size}.blocks}
