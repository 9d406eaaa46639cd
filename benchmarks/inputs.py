"""Write a workload to a file named KIND-SIZE or KIND-SIZE-PART: python benchmarks/inputs.py FILE ..."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import workloads
from sizes import sized


def labels_file(path):
    return path.with_suffix(".labels.npy")


def write_cells(path, n_cells, part=0):
    import anndata
    import h5py

    blocks, labels = workloads.cells_in_blocks(n_cells, part=part)
    first = next(blocks)
    obs = pd.DataFrame(index=[f"cell{part * n_cells + at}" for at in range(n_cells)])
    var = pd.DataFrame(index=[f"gene{at}" for at in range(first.shape[1])])
    anndata.AnnData(first, obs[: first.shape[0]], var).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        stored = anndata.io.sparse_dataset(file["X"])
        for block in blocks:
            stored.append(block)
        del file["obs"]
        anndata.io.write_elem(file, "obs", obs)
    return labels


def write_public(path):
    """Save as h5ad the counts of a public set, which lies as npz somewhere below the folder $DATA."""
    import anndata
    from scipy import sparse

    stored = np.load(next(Path(os.environ["DATA"]).rglob(f"{path.stem}.npz")))
    if "X" in stored:
        counts = stored["X"]
    else:
        counts = sparse.csr_matrix(
            (stored["data"], stored["indices"], stored["indptr"]), tuple(stored["shape"])
        )
    data = anndata.AnnData(counts.astype(np.float32))
    if "features" in stored:
        data.var_names = stored["features"]
    data.write_h5ad(path)
    return pd.factorize(pd.Series(stored["y"]).mask(stored["y"] == "noise"))[0]


def write(path):
    kind, *numbers = path.stem.split("-")
    numbers = [sized(int(number)) for number in numbers]
    if not numbers:
        labels = write_public(path)
    elif kind == "cells":
        labels = write_cells(path, *numbers)
    else:
        values, labels = getattr(workloads, kind)(numbers[0])
        np.save(path, values)
    np.save(labels_file(path), labels)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        write(Path(name))
