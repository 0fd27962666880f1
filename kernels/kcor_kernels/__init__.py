"""The numba kernels of kcor-fast: arrays in, arrays out. Nothing here is public."""
