"""The share of one-thread CPU time that a GPU could not take over: python benchmarks/host_share.py [ROW ...]

The CPU backend runs under another name, so that the stages' records tell its work from that of the host.
This bounds the gain from any GPU. It is not a speed. Reading and writing are left out.
"""

import argparse
from collections import Counter
from functools import partial
from unittest import mock

from sizes import sized
from threadpoolctl import threadpool_limits
from workloads import cells, genes, pyramid

import gpucluster
from gpucluster.graph.search import tree_seconds
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends import selection
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.cuda.backend import direct_search_seconds


class StandIn(CpuBackend):
    name = "device"


def fit(method, values):
    """The stages of three fits, since the host's part of one is too short to time well."""
    model = getattr(gpucluster, f"{method}Clustering")(backend="cpu", n_jobs=1)
    return [
        stage | {"seconds": stage["seconds"] / 3} for _ in range(3) for stage in model.fit(values).stages_
    ]


def whole_job(values):
    run = gpucluster.cluster(values, backend="cpu", n_jobs=1).run
    return [
        stage
        for stage in run["stages"] + run["methods"]["macrostate"]["stages"]
        if stage["stage"] != "reading"
    ]


ROWS = {"cells": (partial(cells, sized(100_000)), whole_job, 0.04)} | {
    f"{method.lower()}-{name}": (data, partial(fit, method), 0.1)
    for name, data in (
        ("genes", partial(genes, sized(20_000))),
        ("pyramid", partial(pyramid, sized(200_000))),
    )
    for method in ("Macrostate", "Potts", "Stochastic")
}


def host_seconds(stages, values):
    """Sum the host's stages. The k-d tree is left out where CUDA's costs would choose its own search."""
    direct = direct_search_seconds(*values.shape) < tree_seconds(DenseSpace(values), 1)
    seconds = Counter()
    for stage in stages:
        if stage["backend"] == "cpu" and not (direct and stage["stage"] == "neighbours: k-d tree"):
            seconds[stage["stage"]] += stage["seconds"]
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    for name in parser.parse_args().rows or ROWS:
        data, work, target = ROWS[name]
        values = data()[0]
        with mock.patch.object(selection, "CpuBackend", StandIn), threadpool_limits(1):
            work(values[:12_000])  # compiles
            stages = work(values)
        total, host = sum(stage["seconds"] for stage in stages), host_seconds(stages, values)
        share, largest = (
            host.total() / total,
            ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in host.most_common(6)),
        )
        print(
            f"{name}: {share:.1%} of {total:.1f} s; "
            f"target {target:.0%} {'met' if share <= target else 'MISSED'} ({largest})",
            flush=True,
        )


if __name__ == "__main__":
    main()
