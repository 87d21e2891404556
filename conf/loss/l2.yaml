# EPDN's losses: squared error in place of the edge and Charbonnier losses, with the latter's weight.
_target_: jpegmend.training.losses.Losses
adversarial: 1
feature_matching: 10
perceptual: 10
edge: 0
charbonnier: 0
l2: 150
l1: 0
vgg_weights: null  # torchvision's VGG19 file; null looks in torch's hub cache
