# gbflow simulate --config configs/simulate_free_size.yaml
# The number of binaries and the SNR threshold are free, as well as the toy's six hyperparameters.
out: out/free_size_set.h5
points: 500000
problem:
  parameters:
    n_binaries: free
    snr_threshold: free
