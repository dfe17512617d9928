# gbflow train fit --config configs/train.yaml
# The demo's training. Every value but the two paths and the epochs is the default, spelled out.
out: out/demo.h5
seed_everything: 0
data:
  path: out/demo_set.h5
  batch_size: 32
  validation_fraction: 0.03
model:
  components: 3
  spline_bins: 3
  hidden: [64, 64, 64, 64, 64]
  bins_per_band: null
  learning_rate: 0.005
  backend: zuko
trainer:
  max_epochs: 3
