# EPDN's losses: squared error in place of the edge and Charbonnier losses, with the latter's weight.
_target_: jpegmend.training.losses.Losses
adversarial: 1
feature_matching: 10
perceptual: 10
edge: 0
charbonnier: 0
l2: 150
l1: 0
features: ${oc.select:features,null}
vgg_weights: null  # a file of the features' weights; null downloads them
