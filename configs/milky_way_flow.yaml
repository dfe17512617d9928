# Adds a flow of resolved binaries with errors to the shipped emulator `milky_way`.
out: out/milky_way_flow.h5
data:
  path: out/milky_way_flow_set.h5
  batch_size: 32
  validation_fraction: 0.01
model:
  start_from: milky_way
  only: binaries
  learning_rate: 0.004
trainer:
  max_epochs: 16
