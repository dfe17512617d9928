"""Which binaries a fit resolves: the selection function, the thresholding rule and its kernels."""
