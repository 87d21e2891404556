defaults:
  - base
  - _self_

# network | bicubic | standard | robust | sca | sca_unaligned | guided | exact
method: network
checkpoint: null  # null is the run that jpegmend-train makes from the same settings

# These change the test alone, never which run is tested.
test:
  ber: ${oc.select:damage.ber,null}
  downscale: ${data.downscale}
  thumbnail_scale: null  # a thumbnail this many times smaller than the picture
  blur: 0  # the width of a Gaussian, applied before the thumbnail is scaled down
