# Called with the optimiser. The value all_steps stands for the length of the run.
_target_: jpegmend.training.schedules.hold_then_fall
steps: all_steps
hold: ${model.module.hold}
warmup_steps: ${model.module.warmup_steps}
