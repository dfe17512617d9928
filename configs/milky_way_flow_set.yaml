# Resolved binaries of the Milky Way with errors, from which milky_way_flow.yaml trains a flow.
out: out/milky_way_flow_set.h5
points: 8000
bins_per_point: 40
binaries_per_bin: 32
design: focused
errors: true
seed: 1
problem:
  population: milky_way
