# The tutorial's problem, for `gbflow simulate` and `gbflow observe`. It imports examples/galaxy.py.
problem:
  population: examples/galaxy.py:Galaxy
  grid: {f_min: 5e-4, f_max: 5e-3, bin_width: 1.5e-4}
