"""Time the public functions beside their peers: python benchmarks/blocks.py [--release FOLDER] [ROW ...]

The contenders take turns, warm, and the medians of three are given. The papers' dense rate matrix has no
peer, so it is set beside an earlier release, of which `--release` is a checkout.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from sizes import sized
from sklearn import metrics
from workloads import cells, genes

import gpucluster

PAPERS_FIT = """
import time, gpucluster, sizes, workloads
values = workloads.genes(sizes.sized(5000))[0]
model = gpucluster.MacrostateClustering(affinity="diffusion", backend="cpu")
model.fit(values[:1500])
started = time.perf_counter()
model.fit(values)
print(time.perf_counter() - started)
"""


def timed(function, *arguments, **settings):
    def turn():
        started = time.perf_counter()
        function(*arguments, **settings)
        return time.perf_counter() - started

    return turn


def distances(release):
    values = genes(sized(10_000))[0]
    return timed(gpucluster.pairwise_distances, values, backend="cpu"), timed(
        metrics.pairwise_distances, values
    )


def modes(tolerance, release):
    """The 20 slowest modes of a neighbour graph, as the largest of its normalised weights."""
    rates, masses = gpucluster.rate_matrix(genes(sized(100_000), 50)[0], backend="cpu")
    weights = -rates.multiply(masses**-0.5).multiply(masses[:, None] ** -0.5).tocsr()
    weights.setdiag(0)
    weights.eliminate_zeros()
    ours = partial(gpucluster.eigsh, weights, 20, tol=tolerance, backend="cpu")
    theirs = partial(linalg.eigsh, weights, 20, which="LA", tol=tolerance)
    np.testing.assert_allclose(ours()[0], theirs()[0], atol=10 * tolerance)
    return timed(ours), timed(theirs)


def components(release):
    """Logs of the 2,000 most variable genes, as scanpy's workflow gives them to its PCA."""
    import scanpy

    data = scanpy.AnnData(sparse.csr_matrix(cells(sized(100_000), sized(20_000, 2500))[0]))
    scanpy.pp.normalize_total(data)
    scanpy.pp.log1p(data)
    scanpy.pp.highly_variable_genes(data, n_top_genes=2000, subset=True)
    ours = partial(gpucluster.principal_components, data.X, 50, backend="cpu")
    theirs = partial(scanpy.pp.pca, data, 50)
    theirs()
    shares = ours().variances / data.uns["pca"]["variance"]
    print(f"{data.X.nnz / len(data):.0f} entries a row. Of scanpy's variance, the components hold", end=" ")
    print(f"{shares.min():.4f} at the least, and {np.count_nonzero(shares > 0.9999)} of them all of it")
    return timed(ours), timed(theirs)


def small_calls(release):
    """A thousand calls, so that the seconds read as milliseconds for each."""
    values = genes(20)[0]

    def repeated(function):
        return lambda: [function(values) for _ in range(sized(1000, 10))]

    return timed(repeated(gpucluster.pairwise_distances)), timed(repeated(metrics.pairwise_distances))


def papers(release):
    def fit_with(*folders):
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([*folders, os.path.dirname(os.path.abspath(__file__))])
        }
        command = [sys.executable, "-P", "-W", "ignore", "-c", PAPERS_FIT]
        return lambda: float(subprocess.check_output(command, env=environment))

    return fit_with(), fit_with(release, os.path.join(release, "backends"))


ROWS = {
    "distances": distances,
    "modes": partial(modes, 1e-6),
    "exact-modes": partial(modes, 1e-9),
    "components": components,
    "small-calls": small_calls,
    "papers": papers,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--release", help="a checkout of an earlier release")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.rows or [name for name in ROWS if name != "papers" or arguments.release]:
        contenders = ROWS[name](arguments.release)
        turns = [[turn() for turn in contenders] for _ in range(arguments.repeats)]
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        print(f"{name}: {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.2f} times as fast", flush=True)


if __name__ == "__main__":
    main()
