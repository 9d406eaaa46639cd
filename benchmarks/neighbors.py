"""Time searches for neighbours beside peers: python benchmarks/neighbors.py [--data FOLDER] [ROW ...]

The contenders take turns, warm. Each approximate one gets the cheapest of its settings that reaches the
recall, which is measured on a sample. The row `recall` needs the public sets in FOLDER.
"""

import argparse
import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from peer_versions import let_scanpy_use_pynndescent
from sizes import sized
from workloads import cells, genes

import gpucluster

COUNT, RECALL = 15, 0.95
REAL = {"banking77": None, "mnist5k": 50, "moffitt_merfish": 50, "tcga_mirna": 50, "kang_ifnb": 50}
"""Public sets, with the number of principal components that is searched. The first is an embedding."""


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def race(name, ours, theirs, repeats):
    turns = [(timed(ours)[1], timed(theirs)[1]) for _ in range(repeats)]
    own, peer = map(statistics.median, zip(*turns, strict=True))
    print(f"{name}: {own:.2f} s against {peer:.2f} s, {peer / own:.2f} times as fast", flush=True)


def share_found(found, exact):
    return (exact[:, :, None] == found[:, None, :]).any(axis=2).mean()


def recall_meter(points):
    """Return what measures the recall of lists of all items, which may hold the item itself."""
    sample = np.random.default_rng(5).permutation(len(points))[:2000]
    exact = gpucluster.nearest_neighbors(points, COUNT + 1, queries=points[sample], search="exact").indices
    return lambda found: share_found(found[sample], exact[:, 1:])


def components_of_cells(n_cells):
    counts = cells(sized(n_cells, 1000), sized(20_000, 1000))[0]
    return (
        gpucluster.Preparation(preset="expression", n_components=50).fit_transform(counts).astype(np.float32)
    )


def exact_queries(arguments):
    import faiss

    points = genes(sized(110_000, 1100), 50)[0].astype(np.float32)
    items, queries = np.split(points, [len(points) * 10 // 11])

    def flat():
        index = faiss.IndexFlatL2(50)
        index.add(items)
        return index.search(queries, COUNT)[1]

    ours = partial(gpucluster.nearest_neighbors, items, COUNT, queries=queries, search="exact", backend="cpu")
    assert share_found(flat(), ours().indices) > 0.999
    race("exact queries, beside faiss", ours, flat, arguments.repeats)


def by_us(points, recall):
    return gpucluster.nearest_neighbors(
        points, COUNT, search="approximate", recall=recall, backend="cpu"
    ).indices


def by_descent(points, width):
    from pynndescent import NNDescent

    return NNDescent(points, n_neighbors=width, random_state=0, n_jobs=-1).neighbor_graph[0][:, : COUNT + 1]


def faiss_index(points, recipe):
    import faiss

    index = faiss.index_factory(points.shape[1], recipe)
    if hasattr(index, "cp"):  # few rounds on a sample, which is the quickest that loses no recall
        index.cp.niter, index.cp.max_points_per_centroid, index.cp.min_points_per_centroid = 6, 40, 1
    index.train(points)
    index.add(points)
    return index


def cheapest_faiss(points, recall_of, recipe, parameter):
    """Build once, and raise the effort on a sample. The seconds are to build and to search for all items."""
    import faiss

    index, building = timed(partial(faiss_index, points, recipe))
    sample = np.random.default_rng(5).permutation(len(points))[:2000]
    found = np.zeros((len(points), COUNT + 1), int)
    for effort in np.unique(np.geomspace(2, 2048, 61).astype(int)).tolist():
        faiss.ParameterSpace().set_index_parameter(index, parameter, effort)
        found[sample] = index.search(points[sample], COUNT + 1)[1]
        if recall_of(found) >= RECALL:
            break
    found, searching = timed(lambda: index.search(points, COUNT + 1)[1])
    return f"{parameter} {effort}", building + searching, recall_of(found)


def cheapest(search, points, recall_of, efforts):
    search(points[:3000], efforts[0])  # compiles
    for effort in efforts:
        found, seconds = timed(partial(search, points, effort))
        if recall_of(found) >= RECALL:
            break
    return effort, seconds, recall_of(found)


def approximate(name, points):
    recall_of, n_lists = recall_meter(points), round(2 * len(points) ** 0.5)
    found = {
        "ours": cheapest(by_us, points, recall_of, [RECALL]),
        "pynndescent": cheapest(by_descent, points, recall_of, [22, 30, 38, 48, 60]),
        "faiss IVF": cheapest_faiss(points, recall_of, f"IVF{n_lists},Flat", "nprobe"),
        "faiss HNSW": cheapest_faiss(points, recall_of, "HNSW32", "efSearch"),
    }
    for who, (effort, seconds, recall) in found.items():
        ratio = seconds / found["ours"][1]
        print(f"{name}, {who} at {effort}: {seconds:.1f} s ({ratio:.2f}×), recall {recall:.3f}", flush=True)


def in_scanpy(arguments):
    import scanpy

    let_scanpy_use_pynndescent()

    def graph(points, transformer):
        data = scanpy.AnnData(points)
        scanpy.pp.neighbors(data, use_rep="X", transformer=transformer)
        return data.obsp["distances"]

    points = components_of_cells(100_000)
    ours, recall_of = gpucluster.NeighborsTransformer(COUNT, backend="cpu"), recall_meter(points)
    for who, transformer in (("ours", ours), ("scanpy's", None)):
        found = graph(points, transformer).indices.reshape(len(points), -1)
        print(f"The graph of {who} holds {recall_of(found):.3f} of the {COUNT} nearest")
    race("scanpy.pp.neighbors", partial(graph, points, ours), partial(graph, points, None), arguments.repeats)


def recalls(arguments):
    """A tenth of each set is held out, as queries."""
    from suites import stored_matrix

    for name, n_components in REAL.items():
        for path in arguments.data.rglob(f"{name}.npz") if arguments.data else ():
            points = stored_matrix(np.load(path))
            if n_components:
                points = gpucluster.Preparation(preset="expression", n_components=50).fit_transform(points)
            items, queries = np.split(np.random.default_rng(0).permutation(points), [len(points) * 9 // 10])
            reached = []
            for asked in (None, queries):
                search = partial(gpucluster.nearest_neighbors, items, COUNT, queries=asked)
                exact = search(search="exact").indices
                for recall in (0.9, 0.95, 0.99):
                    reached.append(share_found(search(search="approximate", recall=recall).indices, exact))
            print(
                f"{name} {items.shape} at 0.9, 0.95, 0.99, and so for queries:",
                np.round(reached, 3),
                flush=True,
            )


ROWS = {
    "queries": exact_queries,
    "genes": lambda _: approximate("genes", genes(sized(300_000, 1000), 50)[0].astype(np.float32)),
    "cells": lambda _: approximate("cells", components_of_cells(300_000)),
    "scanpy": in_scanpy,
    "recall": recalls,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--data", type=Path, help="the folder of public sets")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    for row in given.rows or ROWS:
        ROWS[row](given)
