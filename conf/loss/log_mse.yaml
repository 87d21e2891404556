# The logarithm of each example's squared error, as in a mean of PSNRs: hopeless ones count little.
_target_: jpegmend.training.losses.Losses
adversarial: 0
feature_matching: 0
perceptual: 0
edge: 0
charbonnier: 0
l2: 0
l1: 0
log_l2: 1
features: ${oc.select:features,null}
vgg_weights: null  # a file of the features' weights; null downloads them
