defaults:
  - shared/base@_here_
  - _self_

kind: spare-bytes
length: 3
every: 8  # restart markers
