# Your own files: data.folder holds intact/ and damaged/, with equal names.
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: jpegmend.data_prep.datasets.pairs
test_share: null  # 15% where a network learns from the others, and otherwise all
