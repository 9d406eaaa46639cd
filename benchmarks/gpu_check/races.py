"""Look for races. One between blocks shows only as a difference between repeats that fill the card."""

import hashlib
import re
import shutil
import subprocess
import sys
from functools import partial

import numpy as np

import gpucluster
from benchmarks.gpu_check.steps import Setting, row_or_error
from benchmarks.workloads import genes
from gpucluster.app.cli.parity import parity_checks
from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges, components
from gpucluster.graph.spaces import DenseSpace
from gpucluster.potts.sampling import ChainKey, Model, SpinSystem, sample_chains
from gpucluster.stochastic.kmeans import Lloyd, kmeans_labelings
from gpucluster.stochastic.members import Draws, Member
from gpucluster_backends.arrays import fetch
from gpucluster_backends.cuda.sources import kernel_files, kernel_source
from gpucluster_backends.protocol import Sampler
from gpucluster_backends.selection import select_backend

SANITIZED_ITEMS = 600


def on_gpu():
    return Run(select_backend("cuda"), setting="cuda")


def random_edges(n_items, n_edges):
    rng = np.random.default_rng(0)
    first, second = rng.integers(n_items, size=(2, n_edges), dtype=np.int32)
    return Edges(n_items, first, second, rng.random(n_edges))


def potts_chains(sampler, n_items):
    """The temperatures lie on both sides of the transition, so that clusters of all sizes form."""
    system = SpinSystem.of(random_edges(n_items, 5 * n_items), by_item=False)
    chains = [ChainKey(heat, at) for at, heat in enumerate(np.geomspace(0.2, 3, 8).tolist())]
    model = Model(sampler, n_states=20, penalty=0.0, n_sweeps=10, seed=0)
    return lambda: [part for tally in sample_chains(on_gpu(), system, model, chains) for part in tally]


def connected_components(n_items):
    edges = random_edges(n_items, n_items)
    return lambda: [on_gpu().stage("components", components, edges)]


def kmeans(n_items):
    points = DenseSpace(genes(n_items, 32)[0]).single
    members = tuple(Member(k, 0) for k in range(4, 20, 2))
    return lambda: on_gpu().stage("k-means", kmeans_labelings, points, Lloyd(12, False), Draws(0), members)


def search(kind, n_features, n_items):
    points = genes(n_items, n_features)[0]
    return lambda: gpucluster.nearest_neighbors(points, 15, search=kind, backend="cuda")


def lanczos(n_items):
    matrix = random_edges(n_items, 5 * n_items).matrix()
    return lambda: gpucluster.eigsh(matrix, 3, tol=1e-4, backend="cuda")


RACES = {
    "Potts chains, Swendsen-Wang": (partial(potts_chains, Sampler.SWENDSEN_WANG), 300_000),
    "Potts chains, Wolff": (partial(potts_chains, Sampler.WOLFF), 300_000),
    "Components": (connected_components, 4_000_000),
    "k-means": (kmeans, 300_000),
    "Exact search": (partial(search, "exact", 50), 50_000),
    "Exact search in few dimensions": (partial(search, "exact", 8), 100_000),
    "Approximate search": (partial(search, "approximate", 32), 300_000),
    "Lanczos": (lanczos, 300_000),
}


def digest(arrays):
    return hashlib.sha256(b"".join(np.ascontiguousarray(fetch(array)).tobytes() for array in arrays)).digest()


def repeat(prepare, n_items, n_repeats):
    import cupy

    work = prepare(n_items)
    digests = [digest(work()) for _ in range(n_repeats)]
    # Such a stream does not wait for the default one, so work that strayed there would come too late.
    with cupy.cuda.Stream(non_blocking=True):
        is_equal_on_a_stream = digest(work()) == digests[0]
    n_equal = digests.count(digests[0])
    return {
        "n_items": n_items,
        "n_repeats": n_repeats,
        "n_equal": n_equal,
        "is_equal_on_a_stream": is_equal_on_a_stream,
        "passed": n_equal == n_repeats and is_equal_on_a_stream,
    }


def repeat_all(setting):
    for name, (prepare, n_items) in RACES.items():
        yield row_or_error(name, repeat, prepare, setting.size(n_items, 300), setting.size(20, 2))


def sanitize(setting):
    """Run NVIDIA's checks of memory, and of races in shared memory, on our own kernels."""
    program = shutil.which("compute-sanitizer")
    if program is None or setting.is_rehearsal:
        yield {"name": "compute-sanitizer", "summary": "not run" if program else "not installed"}
        return
    sources = "\n".join(map(kernel_source, kernel_files()))
    ours = [f"--kernel-name=kne={name}" for name in re.findall(r"__global__ void (\w+)", sources)]
    command = [program, "--error-exitcode=1", *ours]
    running = {
        tool: subprocess.Popen(
            [*command, f"--tool={tool}", *setting.command("races")], stdout=subprocess.PIPE, text=True
        )
        for tool in ("memcheck", "racecheck")
    }
    for tool, process in running.items():
        said = process.communicate()[0]
        print(said)
        if "Device not supported" in said:
            yield {"name": tool, "summary": "it does not support this device"}
            continue
        summary = "; ".join(re.findall(r"SUMMARY: (.*)", said))
        yield {"name": tool, "summary": summary, "passed": process.returncode == 0}


def launch_every_kernel(setting):
    with setting.device():
        # In a pool, an overrun would land in a neighbour's memory and pass.
        gpucluster.get_backend("cuda").xp.cuda.set_allocator(None)
        for check in parity_checks("cuda", SANITIZED_ITEMS):
            if check.name == "k-means":  # the whole methods follow, which add no kernel
                break


if __name__ == "__main__":
    launch_every_kernel(Setting.of(sys.argv[1:]))
