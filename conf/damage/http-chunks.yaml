defaults:
  - shared/base@_here_
  - _self_

kind: http-chunks
length: 1436
