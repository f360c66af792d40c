"""The Numba kernels. A change to any file here starts a new cache of machine code."""
