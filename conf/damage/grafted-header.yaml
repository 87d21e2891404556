defaults:
  - shared/base@_here_
  - _self_

kind: grafted-header
length: 153605
