"""The rows of the speed benchmark: for each, our work and its peers' on the same data.

A contender takes (values, backend) and returns a dict with `labels`, or other facts to record.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sizes import sized
from workloads import genes, pyramid

K_VALUES = range(2, 21)
NMF_ITERATIONS = 200


class Row(NamedTuple):
    data: Callable
    ours: Callable
    peers: dict[str, tuple[Callable, float | None]]
    """Each with the ratio of its time to ours that we hold ourselves to."""
    slow: bool = False
    """Warm up on a sample of the items."""


def our_neighbours(values, backend, search="exact"):
    from gpucluster.execution.run import Run
    from gpucluster.graph.metrics import fit_metric
    from gpucluster.graph.neighbors import nearest_neighbors
    from gpucluster_backends.arrays import fetch
    from gpucluster_backends.selection import select_backend

    space = fit_metric(values, "euclidean", None).embed(values)
    return {"neighbours": fetch(nearest_neighbors(Run(select_backend(backend)), space, 15, search).indices)}


def sklearn_neighbours(values, backend):
    from sklearn.neighbors import NearestNeighbors

    return {"neighbours": NearestNeighbors(n_neighbors=15, n_jobs=-1).fit(values).kneighbors()[1]}


def faiss_neighbours(values, backend):
    import faiss

    index, single = faiss.IndexFlatL2(values.shape[1]), values.astype(np.float32)
    index.add(single)
    return {"neighbours": index.search(single, 16)[1][:, 1:]}


def half_gemm(values, backend):
    single, out = values.astype(np.float32), np.empty((1000, 1000), np.float32)
    starts = range(0, len(single) - 999, 1000)
    for a, b in ((a, b) for a in starts for b in starts if a <= b):
        np.matmul(single[a : a + 1000], single[b : b + 1000].T, out=out)
    return {}


def ours(method, values, backend, describe=False, **settings):
    import gpucluster

    started = time.perf_counter()
    model = getattr(gpucluster, f"{method}Clustering")(backend=backend, **settings).fit(values)
    fitted = time.perf_counter() - started
    facts = {"labels": model.labels_, "n_clusters": model.n_clusters_, "stages": model.stages_}
    if describe:
        facts["n_levels"], started = len(model.levels_), time.perf_counter()
        facts["n_splits"] = len(model.splits_)
        facts |= {"seconds": fitted, "significance_share": (time.perf_counter() - started) / fitted}
    if method == "Potts" and "n_sweeps" in settings:
        seconds = sum(stage["seconds"] for stage in model.stages_ if stage["stage"] == "sweeps")
        visits = model.couplings_.nnz / 2 * (len(model.temperatures_) + 1) * model.n_sweeps
        facts |= {"ns_per_edge_sweep": 1e9 * seconds / visits, "scan": lambda: model.labels_by_temperature_}
    if method == "Stochastic" and "k_values" in settings:
        facts["runs"] = model.labelings_.T[: len(K_VALUES) * 5]
    return facts


def spectral(solver, n_clusters, values, backend):
    from sklearn.cluster import SpectralClustering

    settings = {
        "affinity": "nearest_neighbors",
        "assign_labels": "cluster_qr",
        "n_jobs": -1,
        "random_state": 0,
    }
    with warnings.catch_warnings(action="ignore"):
        return {"labels": SpectralClustering(n_clusters, eigen_solver=solver, **settings).fit_predict(values)}


def spc(values, backend):
    from spclustering import SPC

    settings = {"mintemp": 0, "maxtemp": 0.251, "tempstep": 0.01, "swcycles": 200, "nearest_neighbours": 11}
    scan = SPC(**settings, randomseed=0).run(values)
    return {"scan": lambda: scan}


def sklearn_kmeans(values, backend):
    from sklearn.cluster import KMeans

    return {
        "runs": [
            KMeans(k, n_init=1, random_state=seed).fit_predict(values) for k in K_VALUES for seed in range(5)
        ]
    }


def leukaemia():
    """Brunet's 38 × 5000 if it lies beside the checkout, else generated intensities of that shape."""
    import pandas as pd

    folder = Path(__file__).resolve().parents[2] / "shared" / "data" / "papers"
    if folder.exists():
        classes = pd.read_csv(folder / "golub_brunet.labels.tsv", sep="\t")["label"]
        return pd.read_csv(folder / "golub_brunet.tsv.gz", sep="\t", index_col=0).to_numpy(
            float
        ), pd.factorize(classes)[0]
    rng, labels = np.random.default_rng(0), np.arange(38) % 3
    return np.exp(
        5
        + rng.normal(size=5000)
        + 0.5 * rng.normal(size=(3, 5000))[labels]
        + 0.5 * rng.normal(size=(38, 5000))
    ), labels


def our_nmf(values, backend):
    from gpucluster.execution.run import Run
    from gpucluster.stochastic.members import Draws, Member
    from gpucluster.stochastic.nmf import FactorisedMatrix, Updates, nmf_labelings
    from gpucluster_backends.selection import select_backend

    run, shared = (
        Run(select_backend(backend)),
        (FactorisedMatrix.of(values), Updates("frobenius", NMF_ITERATIONS, NMF_ITERATIONS), Draws(0)),
    )
    stacks = [tuple(Member(k, replicate) for replicate in range(sized(100, 2))) for k in (2, 3)]
    return {"labelings": np.vstack([run.stage("NMF", nmf_labelings, *shared, stack)[0] for stack in stacks])}


def sklearn_nmf(values, backend):
    from sklearn.decomposition import NMF

    settings = {"init": "random", "solver": "mu", "max_iter": NMF_ITERATIONS, "tol": 0}
    models = [NMF(k, random_state=seed, **settings) for k in (2, 3) for seed in range(sized(100, 2))]
    with warnings.catch_warnings(action="ignore"):
        return {
            "labelings": [
                (model.fit_transform(values) * np.linalg.norm(model.components_, axis=1)).argmax(axis=1)
                for model in models
            ]
        }


def sweeps(n_jobs, values, backend):
    facts = equal_work(values, backend, n_jobs=n_jobs)
    return facts | {
        "seconds": sum(stage["seconds"] for stage in facts["stages"] if stage["stage"] == "sweeps")
    }


def many_labelings(n_items, n_runs=100):
    rng = np.random.default_rng(0)
    labels = rng.integers(8, size=n_items)
    return np.column_stack(
        [np.where(rng.random(n_items) < 0.8, labels, rng.integers(8, size=n_items)) for _ in range(n_runs)]
    ), labels


def table_file():
    """Write a table of 50,000 × 1,000 once, and return its path."""
    import pandas as pd

    n_copies = sized(50, 1)
    path = Path(__file__).with_name("results") / f"table-{n_copies}.tsv"
    path.parent.mkdir(exist_ok=True)
    if not path.exists():
        block = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 1000))).add_prefix("s")
        header, *lines = block.to_csv(sep="\t", float_format="%.4f", index_label="id").splitlines(
            keepends=True
        )
        path.write_text(header + "".join(f"g{copy}_{line}" for copy in range(n_copies) for line in lines))
    return path, None


def our_read(path, backend):
    import gpucluster

    return {"shape": gpucluster.read(path).shape}


def pandas_read(path, backend):
    import pandas as pd

    return {"shape": pd.read_csv(path, sep="\t", index_col=0).shape}


macrostate = partial(ours, "Macrostate")
equal_work = partial(ours, "Potts", n_neighbors=11, mutual=True, n_states=20, temperatures=26, n_sweeps=200)
all_genes = partial(genes, sized(20_000))


def _spectral_peers(n_clusters, target, *solvers):
    return {
        f"SpectralClustering ({solver})": (partial(spectral, solver, n_clusters), target)
        for solver in solvers
    }


SPEED = {
    "neighbours": Row(
        all_genes,
        our_neighbours,
        {
            "scikit-learn": (sklearn_neighbours, 2.5),
            "faiss flat": (faiss_neighbours, 1),
            "half GEMM": (half_gemm, 1 / 1.5),
        },
    ),
    "macrostate-genes": Row(all_genes, macrostate, _spectral_peers(12, 2, "lobpcg")),
    "macrostate-pyramid": Row(
        partial(pyramid, sized(20_000)), macrostate, _spectral_peers(10, 1, "arpack", "amg")
    ),
    "macrostate-pyramid-200k": Row(
        partial(pyramid, sized(200_000)), macrostate, _spectral_peers(10, 1.5, "arpack", "amg"), True
    ),
    "potts-genes-10k": Row(partial(genes, sized(10_000), 50), equal_work, {"spclustering": (spc, 30)}, True),
    "potts-genes": Row(all_genes, equal_work, {"spclustering": (spc, 75)}, True),
    "stochastic-genes": Row(
        all_genes,
        partial(ours, "Stochastic", k_values=K_VALUES, n_runs=5),
        {"95 KMeans runs": (sklearn_kmeans, 5)},
        True,
    ),
    "stochastic-genes-kmeans": Row(
        all_genes,
        partial(ours, "Stochastic", ensemble="kmeans", k_values=K_VALUES, n_runs=5),
        {"95 KMeans runs": (sklearn_kmeans, 3)},
        True,
    ),
    "nmf": Row(leukaemia, our_nmf, {"scikit-learn": (sklearn_nmf, 3)}, True),
    "potts-threads": Row(
        partial(genes, sized(10_000), 50), partial(sweeps, 2), {"one thread": (partial(sweeps, 1), 1.7)}
    ),
    "reading": Row(table_file, our_read, {"pandas.read_csv": (pandas_read, 1 / 1.5)}, True),
}

SCALE = {
    f"{method.lower()}-{name}-{size}": Row(
        partial(data, sized(size)), partial(ours, method, describe=True), {}, True
    )
    for method in ("Macrostate", "Potts", "Stochastic")
    for name, data, sizes in (
        ("pyramid", pyramid, (100_000, 1_000_000)),
        ("genes50", partial(genes, conditions=50), (20_000, 200_000)),
    )
    for size in sizes
} | {
    "labelings": Row(
        partial(many_labelings, sized(200_000)), partial(ours, "Stochastic", affinity="labelings"), {}, True
    ),
    "approximate": Row(
        partial(genes, sized(200_000), 50),
        partial(our_neighbours, search="approximate"),
        {"exact": (our_neighbours, None)},
        True,
    ),
    "approximate-macrostate": Row(
        partial(genes, sized(200_000), 50),
        partial(macrostate, neighbor_search="approximate"),
        {"exact": (partial(macrostate, neighbor_search="exact"), None)},
        True,
    ),
}
