defaults:
  - base
  - _self_

# network | bicubic | standard | robust | sca | sca_unaligned | guided | exact | folder
method: network
# A file; null for the run that jpegmend-train makes from the same settings; or, of `model`,
# `untrained` for its starting weights and `shipped` for those in the package.
checkpoint: null

# These change the test alone, never which run is tested.
test:
  ber: ${oc.select:damage.ber,null}
  downscale: ${data.downscale}
  shrink: 1  # scales the finished result and the truth down, where downscale scales the input
  pairs: null  # a folder with intact/ and damaged/, in place of the test split
  thumbnail_side: ${data.thumbnail_side}
  thumbnail_scale: null  # a thumbnail this many times smaller than the picture
  blur: 0  # the width of a Gaussian, applied before the thumbnail is scaled down
  subsample: false  # the thumbnail takes single pixels of that, with no further filter
  outputs: null  # for method=folder: a folder of NAME.png, or a pattern such as DIR/*_Ours.png
  save: null  # all | worst:N: keeps the restored pictures in the run's pictures/
