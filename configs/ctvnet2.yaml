# The shipped model's first run; docs/models.md has its second. Add --data.folder with a few hundred photographs.
seed_everything: 0
model:
  architecture: ctvnet2
  settings: {cycles: 3, stages: 2, banks: 2, filters: 72, width: 24, group: 24, window: 8}
  learning_rate: 0.0025
  decay_share: 0.65
data:
  noise: [0, 60]
  grey_share: 0.08
  photon_share: 0.1
  camera_share: 0.14
  jpeg_share: 0.5
  candidates: 2
  patch_size: 64
  batch_size: 4
  validation_share: 0.01
trainer:
  max_steps: 30000
  val_check_interval: 1000
checkpoint_steps: 250
