# The photographs in scikit-image's wheel, unless data.folder names others.
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: jpegmend.data_prep.datasets.embedded
