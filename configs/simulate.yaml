# gbflow simulate --config configs/simulate.yaml
# The demo's training set. The first six priors are narrower than the defaults, so that a short training passes.
out: out/demo_set.h5
points: 40000
realisations: 1
seed: 0
problem:
  population: toy
  parameters:
    mass_mean: {law: uniform, low: 0.55, high: 0.65}
    mass_std: {law: inverse_gamma, shape: 7, scale: 1, low: 0.12, high: 0.18}
    separation_slope: {law: uniform, low: 0.4, high: 0.6}
    disk_scale: {law: uniform, low: 2.5, high: 4.5}
    bulge_radius: {law: uniform, low: 0.5, high: 1}
    bulge_fraction: {law: uniform, low: 0.2, high: 0.5}
    n_binaries: 1e6
    snr_threshold: 7
  grid: {f_min: 3e-4, f_max: 5e-3, bin_width: 5e-5}
  detector: {years: 4, arm_length: 2.5e9}
