# The shipped model. Add --data.folder with a few hundred photographs.
seed_everything: 0
model:
  architecture: ctvnet
  settings: {stages: 7, banks: 2, filters: 80, width: 20}
  learning_rate: 0.003
data:
  noise: [0, 60]
  grey_share: 0.06
  patch_size: 64
  batch_size: 4
trainer:
  max_steps: 16000
  val_check_interval: 2000
