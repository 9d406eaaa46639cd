"""Compile the CPU kernels that usual jobs need, so that an image holds them."""

import tempfile

import anndata
import numpy as np

import gpucluster
from gpucluster.app.cli.whole_job import generate_counts

counts = generate_counts(14_000, 3000)
gpucluster.cluster(counts, backend="cpu", method="all")
with tempfile.TemporaryDirectory() as folder:  # counts from a file are held in narrower types
    anndata.AnnData(counts).write_h5ad(f"{folder}/counts.h5ad")
    gpucluster.cluster(f"{folder}/counts.h5ad", backend="cpu")
gpucluster.cluster(generate_counts(6000, 500), backend="cpu")  # few values are ranked by other kernels
logs = np.log1p(counts[:6000].toarray()) + 0.01
for dtype in (np.float32, np.float64):
    gpucluster.cluster(logs.astype(dtype), backend="cpu", preset="expression")
