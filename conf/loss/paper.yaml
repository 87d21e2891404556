# The paper's five losses and weights.
_target_: jpegmend.training.losses.Losses
adversarial: 1
feature_matching: 10
perceptual: 10
edge: 15
charbonnier: 150
l2: 0
l1: 0
features: ${oc.select:features,null}
vgg_weights: null  # a file of the features' weights; null downloads them
