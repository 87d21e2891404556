defaults:
  - gca_pooling
  - _self_
  - override /loss@_global_.loss: l2

name: epdn
