# Unrolled CTV deblurring, trained on random camera shake and defocus.
seed_everything: 0
model:
  architecture: deblurrer
  settings: {norm: s1, iterations: 20}
  learning_rate: 0.03
data:
  noise: [0.5, 8]
  kernel_size: 17
  patch_size: 64
  batch_size: 2
trainer:
  max_steps: 300
  val_check_interval: 100
