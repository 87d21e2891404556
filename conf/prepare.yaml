defaults:
  - base
  - _self_

export: null  # a folder: writes the test set there as plain files, and prepares nothing else

prepare:
  stages: [robust, sca, sca_unaligned]  # also: standard, guided, exact
  downscales: ["${data.downscale}"]
  shards: 1
  shard: 0  # from 0 to shards - 1
