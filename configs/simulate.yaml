# gbflow simulate --config configs/simulate.yaml
# The demo's training set. Every value under `problem` is the default, spelled out.
out: out/demo_set.h5
points: 100000
realisations: 1
seed: 0
problem:
  population: toy
  parameters:
    mass_mean: {law: uniform, low: 0.2, high: 1.1}
    mass_std: {law: inverse_gamma, shape: 7, scale: 1, low: 0.04, high: 1}
    separation_slope: {law: uniform, low: -0.5, high: 1.5}
    disk_scale: {law: uniform, low: 1, high: 10}
    bulge_radius: {law: uniform, low: 0.05, high: 2}
    bulge_fraction: {law: uniform, low: 0.01, high: 0.99}
    n_binaries: 1e6
    snr_threshold: 7
  grid: {f_min: 3e-4, f_max: 5e-3, bin_width: 5e-5}
  detector: {years: 4, arm_length: 2.5e9}
