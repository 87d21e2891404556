defaults:
  - shared/base@_here_
  - _self_

kind: insert
length: 1000
position: null  # a fraction of the region; null draws it from the seed
