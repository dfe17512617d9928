# gbflow train fit --config configs/train_per_bin.yaml
# One small network for each bin. Bins then share no data, so this needs a larger set than train.yaml.
out: out/per_bin.h5
data:
  path: out/demo_set.h5
  batch_size: 64
model:
  hidden: [32, 32]
  bins_per_band: 1
