defaults:
  - shared/base@_here_
  - _self_

kind: overwritten-header
length: 4096
