"""The threshold: its plain form, and its kernels for the CPU and CUDA."""
