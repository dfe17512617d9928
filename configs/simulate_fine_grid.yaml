# gbflow simulate --config configs/simulate_fine_grid.yaml
# 4,700 bins, of which each point gets 100: the rows go to many parameter points, not to neighbouring bins.
out: out/fine_set.h5
points: 100000
bins_per_point: 100
problem:
  grid: {bin_width: 1e-6}
