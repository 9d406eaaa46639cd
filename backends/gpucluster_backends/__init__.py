"""Arrays and kernels for gpucluster: one contract, met by a CPU and a CUDA backend."""
