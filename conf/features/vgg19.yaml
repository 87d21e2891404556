# The perceptual loss's network in the paper. `mean` and `std` apply to RGB in [0, 1]: like the
# authors' release, these hand it the picture in [-1, 1].
network: vgg19
repository: timm/vgg19.tv_in1k
mean: [0.5, 0.5, 0.5]
std: [0.5, 0.5, 0.5]
