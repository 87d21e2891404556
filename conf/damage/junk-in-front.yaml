defaults:
  - shared/base@_here_
  - _self_

kind: junk-in-front
length: 4096
