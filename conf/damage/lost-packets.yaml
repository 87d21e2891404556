defaults:
  - shared/base@_here_
  - _self_

kind: lost-packets
length: 128
every: 33  # one packet in so many is lost
