# Squared error alone.
_target_: jpegmend.training.losses.Losses
adversarial: 0
feature_matching: 0
perceptual: 0
edge: 0
charbonnier: 0
l2: 1
l1: 0
vgg_weights: null  # torchvision's VGG19 file; null looks in torch's hub cache
