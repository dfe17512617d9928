"""The paper's toy model, its binary-by-binary kernels, and two populations made of its laws."""
