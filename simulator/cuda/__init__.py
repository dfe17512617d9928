"""The CUDA path, on CuPy."""
