# Trains the counts and the foreground of the shipped emulator `toy`. toy_binaries.yaml completes it.
out: out/toy_bins.h5
data:
  path: out/toy_set.h5
  batch_size: 64
  validation_fraction: 0.01
model:
  hidden: [80, 80, 80, 80, 80]
  learning_rate: 0.004
trainer:
  max_epochs: 10
