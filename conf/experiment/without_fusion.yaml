# @package _global_
defaults:
  - override /model: gca_pooling
