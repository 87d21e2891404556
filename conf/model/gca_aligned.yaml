# Ours, not the paper's: GCA behind a step that aligns the MCUs to the thumbnail.
defaults:
  - shared/base@_here_
  - _self_
  - override /loss@_global_.loss: log_mse

name: gca_aligned
presets:
  paper: {width: 16, halvings: 3, fusion_width: 32, learning_rate: 2.0e-4, warmup_steps: 100}
  narrow: {width: 8, halvings: 2, fusion_width: 8, learning_rate: 5.0e-4, warmup_steps: 30}
  tiny: {width: 6, halvings: 1, fusion_width: 6, learning_rate: 2.0e-4, warmup_steps: 0}
module:
  network:
    _target_: jpegmend.nets.gca_aligned.GcaAligned
    width: ${model.presets.${model.size}.width}
    halvings: ${model.presets.${model.size}.halvings}
    fusion_width: ${model.presets.${model.size}.fusion_width}
    levels: 2
