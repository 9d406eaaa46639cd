"""Time whole commands, from file to result, beside scanpy: python benchmarks/whole_runs.py [ROW ...]

Each contender is a new process on all cores, run after a warm-up that fills its compiler's cache.
Ours writes its result folder without the report; scanpy stops at Leiden's labels. The inputs are
written once, to benchmarks/results/ or to --folder.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from workloads import cells, compendium

_BLOCK = 50_000


class Row(NamedTuple):
    file: str
    items: str = "rows"
    searches: tuple[str, ...] = ("sklearn", "pynndescent")
    """scanpy's neighbour searches; the faster is the peer."""
    target: float | None = None


ROWS = {
    "cells": Row("cells-100000.h5ad", target=3),
    "compendium": Row("compendium-10000.npy", target=2),
    "compendium-genes": Row("compendium-10000.npy", "columns", target=1),
    "million": Row("cells-1000000.h5ad", searches=()),
}


def write_cells(n_cells, path):
    import anndata
    import h5py

    counts, labels = cells(n_cells)
    names = [
        pd.DataFrame(index=[f"{kind}{at}" for at in range(size)])
        for kind, size in zip(("cell", "gene"), counts.shape, strict=True)
    ]
    anndata.AnnData(counts[:_BLOCK], names[0][:_BLOCK], names[1]).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        stored = anndata.io.sparse_dataset(file["X"])
        for start in range(_BLOCK, n_cells, _BLOCK):
            stored.append(counts[start : start + _BLOCK])
        del file["obs"]
        anndata.io.write_elem(file, "obs", names[0])
    return labels


def write_input(path):
    kind, size = path.stem.split("-")
    if kind == "cells":
        labels = write_cells(int(size), path)
    else:
        values, labels = compendium(int(size))
        np.save(path, values)
    np.save(path.with_suffix(".labels.npy"), labels)


def scanpy_labels(path, items, search):
    import scanpy

    # scanpy 1.11 calls this on what pynndescent returns, which is an array in its later versions.
    sparse.csr_array.getnnz = lambda matrix, axis=None: sparse.csr_matrix(matrix).getnnz(axis)
    if path.suffix == ".h5ad":
        data = scanpy.read_h5ad(path)
        scanpy.pp.normalize_total(data)
        scanpy.pp.log1p(data)
    else:
        values = np.load(path)
        data = scanpy.AnnData(values if items == "rows" else values.T)
    scanpy.pp.highly_variable_genes(data, n_top_genes=2000, subset=True)
    scanpy.pp.pca(data, 50)
    scanpy.pp.neighbors(data, 15, transformer=search)
    scanpy.tl.leiden(data, flavor="igraph", n_iterations=2)
    return data.obs["leiden"].astype(int).to_numpy()


def timed(*arguments):
    """Run Python, and return its wall time and peak memory; None if it fails."""
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-W", "ignore", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (
        None
        if status
        else {"seconds": round(time.perf_counter() - started, 1), "peak_gb": round(peak / 1e9, 2)}
    )


def written(path):
    if not path.with_suffix(".labels.npy").exists():
        timed(__file__, "--write", path)
    return path


def contend(row, path, out, search):
    if search:
        facts = timed(__file__, "--scanpy", path, row.items, search, out.with_suffix(".npy"))
        labels = facts and np.load(out.with_suffix(".npy"))
    else:
        facts = timed(
            "-m",
            "gpucluster",
            "cluster",
            path,
            "--items",
            row.items,
            "--out",
            out,
            "--force",
            "--no-report",
            "--quiet",
        )
        labels = facts and pd.read_csv(out / "labels.tsv", sep="\t")["cluster"].to_numpy()
    if facts:
        facts["n_clusters"] = int(labels.max()) + 1
    if facts and row.items == "rows":
        facts["ari"] = round(adjusted_rand_score(np.load(path.with_suffix(".labels.npy")), labels), 3)
    return facts


def medians(row, path, out, repeats):
    """Let the contenders take turns, and keep each one's run of middle length."""
    searches = {"gpucluster": None} | {f"scanpy, {search}": search for search in row.searches}
    turns = [
        {who: contend(row, path, out, search) for who, search in searches.items()} for _ in range(repeats)
    ]
    found = {}
    for who in searches:
        runs = sorted((turn[who] for turn in turns if turn[who]), key=lambda facts: facts["seconds"])
        found[who] = runs[len(runs) // 2] if runs else None
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--folder", type=Path, default=Path(__file__).with_name("results"))
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--scanpy", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write:
        return write_input(arguments.write)
    if arguments.scanpy:
        path, items, search, out = arguments.scanpy
        return np.save(out, scanpy_labels(Path(path), items, search))
    folder, results = arguments.folder, {}
    folder.mkdir(exist_ok=True)
    for search in {None}.union(*(ROWS[name].searches for name in arguments.rows or ROWS)):
        contend(Row(""), written(folder / "cells-33000.h5ad"), folder / "warm-up", search)
    for name in arguments.rows or ROWS:
        row, path = ROWS[name], written(folder / ROWS[name].file)
        found = results[name] = medians(row, path, folder / name, arguments.repeats)
        if peers := [facts["seconds"] for who, facts in found.items() if facts and who != "gpucluster"]:
            found |= {"ratio": round(min(peers) / found["gpucluster"]["seconds"], 2), "target": row.target}
        print(name, json.dumps(found), flush=True)
        (folder / "whole-runs.json").write_text(json.dumps(results, indent=1))
    return None


if __name__ == "__main__":
    main()
