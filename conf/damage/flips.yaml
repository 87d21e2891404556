defaults:
  - shared/base@_here_
  - _self_

kind: flips
ber: 1.0e-5  # or a list
