# A small ctvnet that trains in about a minute.
seed_everything: 0
model:
  architecture: ctvnet
  settings: {stages: 4, banks: 1, filters: 48, width: 16}
  learning_rate: 0.006
data:
  noise: [5, 55]
  patch_size: 40
  batch_size: 4
trainer:
  max_steps: 1000
  val_check_interval: 250
