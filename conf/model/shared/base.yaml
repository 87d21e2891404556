# What every model has. A model's file adds `name`, `presets` and `module.network`.
family: ${model.name}  # variants share their family's entry in by_model
input_stage: sca
init: wired  # paper | he | mirrored | wired: the starting weights, see docs/networks.md
size: paper  # paper | narrow | tiny: which of the model's presets applies
levels: 2  # of GCA's pyramid
scale: null  # of super-resolution
precision: auto  # auto | bf16 | fp32
compile: false

module:
  _target_: jpegmend.training.restorer.Restorer
  _convert_: all
  losses: ${loss}
  input_stage: ${model.input_stage}
  learning_rate: ${model.presets.${model.size}.learning_rate}
  warmup_steps: ${model.presets.${model.size}.warmup_steps}
  betas: [0.9, 0.999]
  hold: 0.5  # the share of the steps after which the learning rate falls to zero
  precision: ${model.precision}
  compile: ${model.compile}
