defaults:
  - shared/base@_here_
  - _self_

kind: no-end-before-trailer
length: 4096
