# A light network for the perceptual loss, with the scaling that it was trained on.
network: resnet18
repository: timm/resnet18.a1_in1k
mean: [0.485, 0.456, 0.406]
std: [0.229, 0.224, 0.225]
