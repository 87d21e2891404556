# What the four applications share. docs/experiments.md explains the keys.
defaults:
  - _self_
  - data: embedded
  - damage: flips
  - loss: paper
  - features: vgg19
  - model: gca
  - optimizer: adam
  - schedule: hold_then_fall
  - trainer: single
  - logger: wandb
  - profile: quick
  - experiment: null

seed: 0  # of the weights and the batches; data.seed is that of the damage
sweep: null  # groups the runs in wandb; a sweep that leaves it unset is named after its start
workers: null  # threads that prepare data; null is one for each core

paths:
  root: runs
  cache: ${paths.root}/cache

train:
  ber: ${oc.select:by_model.${model.name}.ber,${oc.select:damage.ber,null}}
  epochs: null  # counts where trainer.max_steps is null
  batch_size: ${oc.select:profile.batch_size,4}  # for each rank
  accumulate: 1  # batches whose gradients make one step
  at_once: null  # fewer examples than a batch go through the network together; only saves memory
  crop: null  # a square's side; null trains on whole pictures
  crop_width: null  # makes the square wider
  crops_per_picture: 1  # cut from a picture each time it is opened
  fresh_damage: false  # each pass damages the pictures anew
  thumbnail_zoom: null  # [least, most]: each pass draws how many times smaller a thumbnail is
  camera_thumbnails: 0  # the share of thumbnails that are made as a camera would
  loader_workers: 0
  checkpoint_every: 500
  init_from: null  # a checkpoint to fine-tune, or `shipped`; its sizes replace the model's
  check_device: true  # compare a GPU's gradients with the CPU's before the first job

# Exceptions, by the model's name.
by_model:
  refine:
    ber: 1.0e-4  # ten times the holes to learn from

metrics:
  convention: ours  # ours | release: see docs/networks.md
  extra: {}  # further torchmetrics metrics, each with a _target_

callbacks: {}  # further Lightning callbacks, each with a _target_

hydra:
  job:
    chdir: false
  run:
    dir: ${paths.root}/logs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: ${paths.root}/logs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${hydra.job.num}
  job_logging:
    formatters:
      simple:
        format: "%(asctime)s %(message)s"
        datefmt: "%H:%M:%S"
  callbacks:
    check_every_job:
      _target_: jpegmend.experiments.apps.application.CheckEveryJob
