# @package _global_
model:
  name: gca_without_sca
  input_stage: robust
