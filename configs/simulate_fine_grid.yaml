# gbflow simulate --config configs/simulate_fine_grid.yaml
# The grid has 4,700 bins, and each set of hyperparameters is simulated in only 100 of them.
# Neighbouring bins are alike, so the emulator learns more from many sets than from many bins.
out: out/fine_set.h5
points: 100000
bins_per_point: 100
problem:
  grid: {bin_width: 1e-6}
