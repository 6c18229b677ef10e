# Adapts the shipped ctvnet2 to noisy images that have no clean ones. Add --data.folder with those.
seed_everything: 0
model:
  architecture: ctvnet2
  start: ctvnet2
  learning_rate: 0.00005
data:
  self_supervised: true
  patch_size: 64
  batch_size: 2
trainer:
  max_steps: 300  # Enough for a few images. With many, take more.
  val_check_interval: 100
