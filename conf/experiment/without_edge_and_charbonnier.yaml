# @package _global_
defaults:
  - override /loss: l2

model:
  name: gca_l2
