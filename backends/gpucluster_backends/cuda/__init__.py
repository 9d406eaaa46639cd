"""CuPy, cupyx and CUDA C. Importing these modules does not import CuPy."""

WARP = 32
