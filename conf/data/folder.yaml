# Any folder of pictures, named with data.folder.
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: jpegmend.data_prep.datasets.any_folder
