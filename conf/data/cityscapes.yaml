# leftImg8bit_trainvaltest.zip, unpacked in data.folder.
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: jpegmend.data_prep.datasets.cityscapes
folder: data
side: 2048
