defaults:
  - shared/base@_here_
  - _self_

kind: chunks-swapped
length: 4096
position: null  # a fraction of the region; null draws it from the seed
