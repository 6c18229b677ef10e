# Chambolle's method, unrolled, with a learned weight, steps and colour transform. It takes any norm.
seed_everything: 0
model:
  architecture: tuned
  settings: {norm: l221, iterations: 20, solver: chambolle}
  learning_rate: 0.02
data:
  noise: [5, 55]
  patch_size: 48
  batch_size: 4
trainer:
  max_steps: 300
  val_check_interval: 100
