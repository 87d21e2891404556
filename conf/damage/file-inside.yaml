defaults:
  - shared/base@_here_
  - _self_

kind: file-inside
position: null  # a fraction of the region; null draws it from the seed
