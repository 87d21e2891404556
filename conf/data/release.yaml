# A test folder of the authors' release: data.folder holds GT/, Input_S/ and Input/.
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: jpegmend.data_prep.datasets.release
test_share: null  # as for pairs
