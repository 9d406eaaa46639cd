"""Time gpucluster beside its peers: python benchmarks/speed.py [--scale] [ROW ...]

Every contender runs in a process of its own, on all cores, warm. They take turns, so that a slow
spell of the machine falls on all alike. The figures go to benchmarks/results/ as JSON and a plot.
With a GPU, each row runs on it too.
"""

import argparse
import json
import multiprocessing
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from rows import SCALE, SPEED

from gpucluster.graph.partitions import adjusted_rand, renumbered
from gpucluster_backends.cuda import probe
from gpucluster_backends.host import thread_count

LONG = 60.0
"""Seconds after which a contender gets no further turn."""
STATE = {}
"""What a contender's process keeps between turns."""


def inertia(values, labels):
    sums = np.stack([values[labels == cluster].sum(axis=0) for cluster in np.unique(labels)])
    return float(
        np.square(values).sum()
        - (np.square(sums).sum(axis=1) / np.unique(labels, return_counts=True)[1]).sum()
    )


def warm_up(row, contender, backend):
    values, truth = row.data()
    if isinstance(values, np.ndarray):
        sample = values[: 12_000 if contender is row.ours else 1000]
        contender(sample if row.slow else values, backend)
    STATE.update(values=values, truth=truth, work=partial(contender, values, backend))


def take_turn():
    STATE.pop("facts", None)
    started = time.perf_counter()
    STATE["facts"] = STATE["work"]()
    return STATE["facts"].pop("seconds", time.perf_counter() - started)


def last_facts(row):
    values, truth, facts = STATE["values"], STATE["truth"], STATE["facts"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    facts["peak_gb"] = peak / 1e9

    def ari(labels):
        return adjusted_rand(truth, renumbered(np.asarray(labels, int)))

    if "labels" in facts:
        facts["ari"] = ari(facts.pop("labels"))
    if (scan := facts.pop("scan", None)) and row.peers:
        facts["best_ari_of_scan"] = max(map(ari, scan()))
    if "labelings" in facts:
        facts["ari"] = float(np.mean([ari(labels) for labels in facts.pop("labelings")]))
    if "runs" in facts:
        facts["inertia"] = float(np.mean([inertia(values, labels) for labels in facts.pop("runs")]))
    return facts


def measure(row, contenders, repeats):
    """Return the facts of each of `contenders`, a dict from a name to (function, backend)."""
    with ExitStack() as stack:
        spawn, times = multiprocessing.get_context("spawn"), {name: [] for name in contenders}
        processes = {name: stack.enter_context(ProcessPoolExecutor(1, spawn)) for name in contenders}
        for name, process in processes.items():
            process.submit(warm_up, row, *contenders[name]).result()
        for name in list(contenders) * repeats:
            if sum(times[name]) < LONG:
                time.sleep(0.2)  # idle BLAS threads spin for a while
                times[name].append(processes[name].submit(take_turn).result())
        return {
            name: process.submit(last_facts, row).result()
            | {"seconds": statistics.median(times[name]), "times": times[name]}
            for name, process in processes.items()
        }


def run_row(row, backends, repeats):
    contenders = {f"gpucluster {backend}": (row.ours, backend) for backend in backends}
    found = measure(row, contenders | {name: (peer, "cpu") for name, (peer, _) in row.peers.items()}, repeats)
    for name, (_, target) in row.peers.items():
        found[name] |= {
            "ratio": found[name]["seconds"] / found["gpucluster cpu"]["seconds"],
            "target": target,
        }
    lists = [facts.pop("neighbours") for facts in found.values() if "neighbours" in facts]
    for facts, listed in zip(found.values(), lists, strict=False):
        facts["recall"] = float((listed[:, :, None] == lists[len(backends)][:, None, :]).any(axis=2).mean())
    return found


def described(facts):
    shown = (
        "seconds",
        "peak_gb",
        "ari",
        "best_ari_of_scan",
        "n_clusters",
        "recall",
        "inertia",
        "ns_per_edge_sweep",
        "significance_share",
        "ratio",
    )
    verdict = (
        ""
        if not facts.get("target")
        else f"  target {facts['target']:.3g}: {'met' if facts['ratio'] >= facts['target'] else 'MISSED'}"
    )
    return "  ".join(f"{name} {facts[name]:.5g}" for name in shown if name in facts) + verdict


def plot(results, path):
    from matplotlib.figure import Figure

    bars = {
        f"{name}: {peer}": facts
        for name, found in results.items()
        for peer, facts in found.items()
        if "ratio" in facts
    }
    figure = Figure((9, 1.2 + 0.3 * len(bars)), layout="constrained")
    ax = figure.subplots()
    ax.bar_label(
        ax.barh(list(bars), [facts["ratio"] for facts in bars.values()], log=bool(bars)),
        fmt="%.2g×",
        padding=3,
    )
    ax.plot([facts["target"] or np.nan for facts in bars.values()], range(len(bars)), "k|", markersize=16)
    ax.set(xlabel="The peer's time over ours, on the CPU (black: the target)")
    ax.invert_yaxis()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(SPEED | SCALE)}")
    parser.add_argument("--scale", action="store_true", help="run the large sizes instead")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=Path(__file__).with_name("results"))
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(SPEED | SCALE):
        parser.error(f"no such row: {', '.join(unknown)}")
    rows = {name: (SPEED | SCALE)[name] for name in arguments.rows} or dict(
        SCALE if arguments.scale else SPEED
    )
    try:
        gpu = probe.devices()[probe.require_device(None)].name
    except probe.GpuUnavailableError as problem:
        gpu = None
        print(f"No CUDA rows: {problem}")
    arguments.folder.mkdir(exist_ok=True)
    stem, results = arguments.folder / ("scale" if arguments.scale else "speed"), {}
    machine = {"system": platform.platform(), "threads": thread_count(None), "gpu": gpu}
    for name, row in rows.items():
        on_gpu = gpu and name not in ("reading", "potts-threads")
        results[name] = run_row(row, ["cpu", "cuda"] if on_gpu else ["cpu"], arguments.repeats)
        print(
            name,
            *(f"  {who:30} {described(facts)}" for who, facts in results[name].items()),
            sep="\n",
            flush=True,
        )
        stem.with_suffix(".json").write_text(json.dumps({"machine": machine, "rows": results}, indent=1))
    plot(results, stem.with_suffix(".png"))


if __name__ == "__main__":
    main()
