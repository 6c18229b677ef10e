# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  fast_dev_run: false
  max_steps: 2
  overfit_batches: 0.0
  val_check_interval: 100
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 0.3
  inference_mode: true
  use_distributed_sampler: false
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  architecture: tuned
  settings:
    norm: s1
    iterations: 2
  learning_rate: 0.02
  compile: false
data:
  noise:
  - 5.0
  - 55.0
  kernel_size: 0
  grey_share: 0.0
  patch_size: 16
  batch_size: 4
  validation_share: 0.04
  workers: 0
checkpoint_steps: 100
