defaults:
  - shared/base@_here_
  - _self_

kind: striped
length: 65536
every: 3
