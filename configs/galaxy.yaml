# A population of your own, of the kind that docs/tutorials/own_model.md teaches you to write.
# It imports examples/galaxy.py. The commands that use this file are in docs/populations.md.
problem:
  population: examples/galaxy.py:Galaxy
  grid: {f_min: 5e-4, f_max: 5e-3, bin_width: 1.5e-4}
