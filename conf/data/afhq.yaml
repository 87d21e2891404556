# afhq.zip, unpacked in data.folder.
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: jpegmend.data_prep.datasets.afhq
folder: data
side: 512
val_share: 0.01
