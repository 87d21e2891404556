defaults:
  - shared/base@_here_
  - _self_

kind: garbled-huffman-table
position: null  # a fraction of the region; null draws it from the seed
