"""Time each public function, warm and with its input on the device, beside peers and our CPU backend."""

import sys
from collections.abc import Callable
from functools import cache, partial
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse

import gpucluster
from benchmarks.gpu_check import peers
from benchmarks.gpu_check.clock import warm_median
from benchmarks.gpu_check.machine import measured_ceilings
from benchmarks.gpu_check.steps import row_or_error
from benchmarks.workloads import compendium, genes
from gpucluster_backends.arrays import fetch
from gpucluster_backends.cuda.backend import CudaBackend
from gpucluster_backends.cuda.uploads import host_bytes

ALLOWED_ERROR = 1e-7
COMPARED_ROWS = 200


class Case(NamedTuple):
    work: str
    given: Any
    """The first argument, on the host."""
    ours: Callable
    peers: dict[str, Callable]
    compared: Callable = lambda answer: answer
    """Takes the array that is compared from our answer."""
    least: dict[str, float] | None = None
    """The bytes or the operations that no method could avoid. None counts the products with the matrix."""


def shape_of(matrix):
    return f"{matrix.shape[0]:,} × {matrix.shape[1]:,}"


def distances(n_items):
    points = genes(n_items)[0]
    others = {"PyTorch": peers.torch_distances, "cuVS": peers.cuvs_distances}
    least = {"bytes": 8 * n_items**2, "float64": 2 * n_items * points.size}
    return Case(shape_of(points), points, gpucluster.pairwise_distances, others, least=least)


def neighbors(points, search):
    """An approximate search has no least work. Its peers are exact."""
    ours = partial(gpucluster.nearest_neighbors, n_neighbors=15, search=search)
    others = {
        "PyTorch": partial(peers.torch_neighbors, count=15),
        "cuVS": partial(peers.cuvs_neighbors, count=15),
    }
    least = {"float32": 2 * len(points) * points.size} if search == "exact" else {}
    return Case(f"{search}, {shape_of(points)}", points, ours, others, itemgetter(0), least)


def narrow_distances(metric, n_items):
    points = genes(n_items)[0]
    ours = partial(gpucluster.pairwise_distances, metric=metric, dtype=np.float32)
    others = {"PyTorch": partial(peers.torch_distances, power=1 if metric == "manhattan" else 2)}
    least = {"bytes": 4 * n_items**2, "float64": n_items * points.size}
    return Case(f"{metric} in float32, {shape_of(points)}", points, ours, others, least=least)


def queries(search, n_items):
    """The index is built by the first call, and the later ones only ask it."""
    points = genes(n_items + n_items // 10, 50)[0]
    items, asked = points[:n_items], points[n_items:]

    @cache
    def index_on(backend):
        return gpucluster.NeighborsTransformer(15, search=search, backend=backend).fit(items)

    def ours(rows, backend):
        return index_on(backend).kneighbors(rows)

    least = {"float32": 2 * len(asked) * items.size} if search == "exact" else {}
    return Case(f"{len(asked):,} {search} queries, {shape_of(items)}", asked, ours, {}, itemgetter(0), least)


def components(is_sparse, n_items):
    points = genes(n_items, min(2000, n_items // 5))[0]
    if is_sparse:
        points = sparse.csr_array(points * (points > np.quantile(points[:100], 0.9)))
    ours = partial(gpucluster.principal_components, n_components=min(50, n_items // 100))
    work = f"{'sparse' if is_sparse else 'dense'}, {shape_of(points)}"
    return Case(work, points, ours, {}, attrgetter("variances"), least={})


def neighbor_rates(n_items):
    points = genes(n_items, 50)[0]
    others = {"PyTorch": peers.torch_neighbor_rates}
    least = {"float32": 2 * n_items * points.size}
    return Case(
        f"neighbours, {shape_of(points)}", points, gpucluster.rate_matrix, others, itemgetter(1), least
    )


def diffusion_rates(n_items):
    points = genes(n_items)[0]
    ours = partial(gpucluster.rate_matrix, affinity="diffusion")
    others = {"PyTorch": peers.torch_diffusion_rates}
    least = {"bytes": 8 * n_items**2, "float64": 2 * n_items * points.size}
    return Case(f"the papers' Γ, {shape_of(points)}", points, ours, others, itemgetter(0), least)


def graph(n_items):
    """Return the normalised weights of a neighbour graph."""
    rates, masses = gpucluster.rate_matrix(genes(n_items, 50)[0], backend="cuda")
    weights = -rates.multiply(masses**-0.5).multiply(masses[:, None] ** -0.5).tocsr()
    weights.setdiag(0)
    weights.eliminate_zeros()
    return weights


def eigenpairs(n_items):
    count = min(20, n_items // 100)
    others = {"cupyx": partial(peers.cupyx_eigenvalues, count=count)}
    work = f"{count} modes of a graph of {n_items:,}"
    return Case(work, graph(n_items), partial(gpucluster.eigsh, k=count), others, itemgetter(0))


def largest_magnitudes(n_items):
    ours = partial(gpucluster.eigsh, k=3, which="LM")
    return Case(f"3 of the largest magnitude, of {n_items:,}", graph(n_items), ours, {}, itemgetter(0))


def potts_chains(n_items):
    couplings = graph(n_items)
    settings = {"temperatures": np.linspace(0.005, 0.1, 26), "n_sweeps": min(200, n_items // 75)}
    work = f"{n_items:,} items, 26 temperatures of {settings['n_sweeps']} sweeps"
    ours = partial(gpucluster.potts_chains, **settings)
    others = {"PyTorch": partial(peers.torch_potts, **settings)}
    # Each sweep reads a threshold for each edge, and reads and writes a spin for each item.
    least = {"bytes": 26 * settings["n_sweeps"] * (4 * couplings.nnz // 2 + 8 * n_items)}
    return Case(work, couplings, ours, others, itemgetter(1), least)


def consensus(n_items, n_runs=12):
    """Count the runs that join each pair of items. Each run finds eight clusters, and errs for a tenth."""
    rng = np.random.default_rng(0)
    errs = rng.random((n_items, n_runs)) < 0.1
    labelings = np.where(errs, rng.integers(8, size=errs.shape), np.arange(n_items)[:, None] % 8)
    members = np.eye(8)[labelings].reshape(n_items, -1)
    return members @ members.T.copy()


def scaling(n_items):
    matrix = consensus(n_items)
    others = {"PyTorch": peers.torch_doubly_stochastic}
    return Case(shape_of(matrix), matrix, gpucluster.doubly_stochastic, others)


def power_iteration(n_items):
    walk = gpucluster.doubly_stochastic(gpucluster.get_backend("cuda").to_device(consensus(n_items)))
    ours = partial(gpucluster.power_iteration, n_clusters=8)
    others = {"PyTorch": partial(peers.torch_power_iteration, count=8)}
    return Case(shape_of(walk), fetch(walk), ours, others, lambda found: found.labels == found.labels[0])


def memberships(n_items):
    rates, masses = gpucluster.rate_matrix(genes(n_items, 50)[0], backend="cuda")
    modes = gpucluster.eigsh(rates, 4, M=masses, which="SA", backend="cuda").vectors

    def ours(vectors, backend):
        return gpucluster.refine_memberships(vectors, masses=masses)

    return Case(f"{shape_of(modes)}, on the host", modes, ours, {}, least={})


CASES = [
    ("pairwise_distances", distances, 20_000),
    ("pairwise_distances", partial(narrow_distances, "euclidean"), 20_000),
    ("pairwise_distances", partial(narrow_distances, "manhattan"), 10_000),
    ("nearest_neighbors", lambda size: neighbors(genes(size, 50)[0], "exact"), 100_000),
    ("nearest_neighbors", lambda size: neighbors(compendium(size, min(22_283, 12 * size))[0], "exact"), 2000),
    ("nearest_neighbors", lambda size: neighbors(genes(size, 50)[0], "approximate"), 300_000),
    ("NeighborsTransformer", partial(queries, "exact"), 100_000),
    ("NeighborsTransformer", partial(queries, "approximate"), 300_000),
    ("principal_components", partial(components, True), 100_000),
    ("principal_components", partial(components, False), 30_000),
    ("rate_matrix", neighbor_rates, 30_000),
    ("rate_matrix", diffusion_rates, 10_000),
    ("eigsh", eigenpairs, 100_000),
    ("eigsh", largest_magnitudes, 100_000),
    ("potts_chains", potts_chains, 100_000),
    ("doubly_stochastic", scaling, 15_000),
    ("power_iteration", power_iteration, 15_000),
    ("refine_memberships", memberships, 30_000),
]


def some_rows(answer):
    """Bring the first rows of any library's array to the host."""
    rows = answer[:COMPARED_ROWS]
    return np.asarray(rows.cpu() if hasattr(rows, "cpu") else fetch(rows), float)


def relative_error(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def bytes_in_products(call, matrix):
    """Count the bytes of the matrix that one call's products must read."""
    with mock.patch.object(CudaBackend, "product", autospec=True, side_effect=CudaBackend.product) as plain:
        fused = CudaBackend.filtered_residuals
        with mock.patch.object(
            CudaBackend, "filtered_residuals", autospec=True, side_effect=fused
        ) as filters:
            call()
    n_steps = sum(len(own.args[-1].weights) - 1 for own in filters.call_args_list)
    return {"bytes": plain.call_count * host_bytes(matrix) + n_steps * host_bytes(matrix.astype(np.float32))}


def time_peer(peer, expected, is_rehearsal):
    """A peer's failure is recorded, and is none of ours."""
    try:
        answer = peer()
        facts = {} if answer is None else {"error": relative_error(some_rows(answer), expected)}
        del answer
        return facts if is_rehearsal else facts | {"seconds": warm_median(peer)}
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}"}


def give_memory_back(backend):
    backend.xp.get_default_memory_pool().free_all_blocks()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()


def measure(make_case, n_items, setting):
    backend = gpucluster.get_backend("cuda")
    give_memory_back(backend)
    case = make_case(n_items)
    resident = backend.to_device(case.given)
    on_gpu = partial(case.ours, resident, backend="cuda")
    on_cpu = partial(case.ours, case.given, backend="cpu")
    expected = some_rows(case.compared(on_cpu()))
    error = relative_error(some_rows(case.compared(on_gpu())), expected)
    row = {"work": case.work, "error_to_cpu": error, "passed": error <= ALLOWED_ERROR}
    row["least"] = bytes_in_products(on_gpu, case.given) if case.least is None else case.least
    if not setting.is_rehearsal:
        row["seconds"] = warm_median(on_gpu)
        row["cpu_seconds"] = warm_median(on_cpu)
    if ceilings := measured_ceilings(setting):
        row["shares"] = {
            unit: amount / ceilings[unit] / row["seconds"] for unit, amount in row["least"].items()
        }
    row["peers"] = {
        library: time_peer(partial(peer, resident), expected, setting.is_rehearsal)
        for library, peer in case.peers.items()
        if peers.usable(library, setting.is_rehearsal)
    }
    return row


def time_all(setting):
    for name, make_case, n_items in CASES:
        yield row_or_error(name, measure, make_case, setting.size(n_items, 300), setting)
