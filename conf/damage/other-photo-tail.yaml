defaults:
  - shared/base@_here_
  - _self_

kind: other-photo-tail
position: null  # a fraction of the region; null draws it from the seed
