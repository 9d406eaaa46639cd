"""The share of one-thread CPU time that a GPU could not take over: python benchmarks/host_share.py [ROW ...]

The CPU backend runs under another name, so that the stages' records tell its work from that of the host.
Of the host's, some is shared out among its threads, and the rest stays on one. This bounds the gain from any
GPU. It is not a speed. Reading and writing are left out.
"""

import argparse
import time
from collections import Counter
from functools import cached_property, partial
from typing import ClassVar
from unittest import mock

from sizes import sized
from threadpoolctl import threadpool_limits
from workloads import cells, compendium, genes, pyramid

import gpucluster
from gpucluster.graph.search import tree_seconds
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends import selection
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.cuda.backend import direct_search_seconds


class StandIn(CpuBackend):
    """A device. `pooled` gets the seconds of the work that its host would share out among threads."""

    name = "device"
    pooled: ClassVar[list[float]] = []

    @cached_property
    def host(self):
        return Host(1, self.findings)


class Host(CpuBackend):
    _is_sharing = False

    def each(self, function, parts):
        parts = list(parts)
        if len(parts) < 2 or self._is_sharing:
            return super().each(function, parts)
        started, self._is_sharing = time.perf_counter(), True
        found = super().each(function, parts)
        self._is_sharing = False
        StandIn.pooled.append(time.perf_counter() - started)
        return found


def fit(method, values):
    """The stages of three fits, since the host's part of one is too short to time well."""
    model = getattr(gpucluster, f"{method}Clustering")(backend="cpu", n_jobs=1)
    return [stage for _ in range(3) for stage in model.fit(values).stages_]


def whole_job(values):
    run = gpucluster.cluster(values, backend="cpu", n_jobs=1).run
    return [
        stage
        for stage in run["stages"] + run["methods"]["macrostate"]["stages"]
        if stage["stage"] != "reading"
    ]


ROWS = {
    "cells": (partial(cells, sized(100_000)), whole_job, 0.08),
    "arrays": (partial(compendium, sized(10_000)), whole_job, 0.08),
} | {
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
            StandIn.pooled.clear()
            stages = work(values)
        total, host = sum(stage["seconds"] for stage in stages), host_seconds(stages, values)
        serial = (host.total() - sum(StandIn.pooled)) / total
        largest = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in host.most_common(10))
        print(
            f"{name}: {host.total() / total:.1%} of {total:.1f} s on the host, {serial:.1%} on one thread; "
            f"target {target:.0%} {'met' if serial <= target else 'MISSED'} ({largest})",
            flush=True,
        )


if __name__ == "__main__":
    main()
