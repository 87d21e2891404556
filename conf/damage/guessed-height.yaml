defaults:
  - shared/base@_here_
  - _self_

kind: guessed-height
position: null  # from 0 to 1, how large the guess is; null draws it from the seed
