defaults:
  - shared/base@_here_
  - _self_

kind: usb-command
length: 65536
position: null  # a fraction of the region; null draws it from the seed
