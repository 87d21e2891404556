# @package _global_
model:
  name: gca_without_alignment
  input_stage: sca_unaligned
