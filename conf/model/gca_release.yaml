# The network of the authors' release, whose fusion is not the paper's: see docs/release.md.
defaults:
  - shared/two_stage@_here_
  - _self_
  - override /loss@_global_.loss: release

name: gca_release
levels: null  # 2; for the authors' weights, what their opt.txt says
module:
  network:
    _target_: jpegmend.nets.gca_release.GcaRelease
    fusion_width: ${model.presets.${model.size}.fusion_width}
    levels: ${model.levels}
