# A small network that predicts a weight map for the CTV layer.
seed_everything: 0
model:
  architecture: weight-map
  settings: {norm: s1, iterations: 20, width: 16}
  learning_rate: 0.006
data:
  noise: [5, 55]
  patch_size: 48
  batch_size: 4
trainer:
  max_steps: 1500
  val_check_interval: 500
