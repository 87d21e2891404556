defaults:
  - shared/base@_here_
  - _self_

kind: overwritten-steps
length: 32
position: null  # a fraction of the table; null draws it from the seed
