defaults:
  - shared/base@_here_
  - _self_

kind: burst
flips: 25  # in one aligned KiB
position: null  # a fraction of the region; null draws it from the seed
