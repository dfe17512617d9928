# Trains the shipped emulator `lisa`.
out: out/lisa.h5
data:
  path: out/lisa_set.h5
  batch_size: 48
  validation_fraction: 0.01
model:
  hidden: [96, 96, 96, 96, 96]
  learning_rate: 0.003
trainer:
  max_epochs: 7
