defaults:
  - shared/base@_here_
  - _self_

kind: lost-header
length: 4096
