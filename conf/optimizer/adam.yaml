# Called with the parameters.
_target_: torch.optim.Adam
lr: ${model.module.learning_rate}
betas: ${model.module.betas}
fused: true
