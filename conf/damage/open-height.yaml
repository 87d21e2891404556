defaults:
  - shared/base@_here_
  - _self_

kind: open-height
