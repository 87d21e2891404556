# Orthogonal updates, which learn much more in a short run. Not the paper's.
_target_: jpegmend.training.optimizers.Muon
lr: ${model.module.learning_rate}
betas: [0.9, 0.99]
weight_decay: ${oc.select:by_model.${model.family}.weight_decay,0}
picture_pace: ${oc.select:by_model.${model.family}.picture_pace,1}
