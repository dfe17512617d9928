# gbflow simulate --config configs/simulate_free_size.yaml
# The galaxy's size and the threshold join the six free parameters.
out: out/free_size_set.h5
points: 500000
problem:
  parameters:
    n_binaries: free
    snr_threshold: free
