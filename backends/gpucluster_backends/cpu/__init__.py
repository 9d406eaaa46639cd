"""NumPy, SciPy and Numba."""
