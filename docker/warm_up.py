"""Compile the CPU kernels that usual jobs need, so that an image holds them."""

import numpy as np

import gpucluster
from gpucluster.app.cli.whole_job import generate_counts

counts = generate_counts(14_000, 3000)
gpucluster.cluster(counts, backend="cpu", method="all")
gpucluster.cluster(generate_counts(6000, 500), backend="cpu")  # few values are ranked by other kernels
logs = np.log1p(counts[:6000].toarray()) + 0.01
for dtype in (np.float32, np.float64):
    gpucluster.cluster(logs.astype(dtype), backend="cpu", preset="expression")
