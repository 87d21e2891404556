# celeba_hq.zip or CelebAMask-HQ.zip, unpacked in data.folder.
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: jpegmend.data_prep.datasets.celeba_hq
folder: data
side: 1024
val_share: 0.01
test_share: 0.067
