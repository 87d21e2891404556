# GCA and EPDN: the same generator, discriminators and updates.
defaults:
  - base@_here_
  - _self_

family: gca
presets:
  paper:
    {width: 16, halvings: 4, instance_norm: true, fusion_width: 64, enhancer_width: 20,
     discriminator_width: 64, learning_rate: 2.0e-4, warmup_steps: 0}
  # For a CPU, and for crops, on which instance norm misleads: see docs/networks.md.
  medium:
    {width: 16, halvings: 2, instance_norm: false, fusion_width: 12, enhancer_width: 16,
     discriminator_width: 4, learning_rate: 5.0e-4, warmup_steps: 30}
  narrow:
    {width: 8, halvings: 2, instance_norm: false, fusion_width: 8, enhancer_width: 8,
     discriminator_width: 4, learning_rate: 5.0e-4, warmup_steps: 30}
  tiny:
    {width: 6, halvings: 1, instance_norm: false, fusion_width: 6, enhancer_width: 6,
     discriminator_width: 2, learning_rate: 2.0e-4, warmup_steps: 0}

module:
  _target_: jpegmend.training.adversarial.AdversarialRestorer
  betas: [0.6, 0.999]
  network:
    init: ${model.init}
    width: ${model.presets.${model.size}.width}
    halvings: ${model.presets.${model.size}.halvings}
    instance_norm: ${model.presets.${model.size}.instance_norm}
  discriminator:
    _target_: jpegmend.nets.discriminator.TwoScaleDiscriminator
    width: ${model.presets.${model.size}.discriminator_width}
