"""Look for inputs that stall a default fit: python benchmarks/stalls.py [--inputs 200]

Each input is seeded, has up to 5,000 items, and is of one of the awkward kinds below.
"""

import argparse
import time
import warnings

import numpy as np
from sizes import sized

import gpucluster

LIMIT = 10.0
METHODS = ("Macrostate", "Potts", "Stochastic")


def blobs(rng, n, d):
    k = int(np.exp(rng.uniform(np.log(2), np.log(min(100, n // 5)))))
    return rng.uniform(1, 8) * rng.normal(size=(k, d))[rng.integers(k, size=n)] + rng.normal(size=(n, d))


def lines(rng, n, d):
    k = rng.integers(1, 12)
    line = rng.integers(k, size=n)
    along = rng.random((n, 1)) * rng.normal(size=(k, d))[line]
    return rng.normal(size=(k, d))[line] + 5 * along + rng.choice([0, 0.01]) * rng.normal(size=(n, d))


def lattice(rng, n, d):
    d = min(d, 4)
    side = max(2, int(n ** (1 / d)))
    return np.stack(np.meshgrid(*[np.arange(side)] * d), axis=-1).reshape(-1, d) * rng.choice([1, 0.1])


def spirals(rng, n, d):
    turn = rng.uniform(1, rng.uniform(2, 8), n)
    arms = turn * np.exp(1j * np.pi * (turn + 2 * (np.arange(n) % 3) / 3))
    return np.c_[arms.real, arms.imag] + rng.normal(0, 0.05, (n, 2))


KINDS = {
    "blobs": blobs,
    "100 blobs": lambda rng, n, d: (
        rng.uniform(2, 20) * rng.normal(size=(100, d))[np.arange(n) % 100] + rng.normal(size=(n, d))
    ),
    "long tails": lambda rng, n, d: rng.lognormal(0, rng.uniform(1, 3), (n, d)),
    "Cauchy": lambda rng, n, d: rng.standard_cauchy((n, d)),
    "lines": lines,
    "lattice": lattice,
    "ties": lambda rng, n, d: rng.integers(rng.integers(2, 6), size=(n, d)).astype(float),
    "spirals": spirals,
    "continuum": lambda rng, n, d: (
        rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) + rng.uniform(0.1, 2) * rng.normal(size=(n, d))
    ),
    "noise": lambda rng, n, d: rng.random((n, d)),
}


def generated(seed):
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    n = 5000 if seed // len(KINDS) % 5 == 0 else int(np.exp(rng.uniform(np.log(30), np.log(5000))))
    return kind, KINDS[kind](rng, sized(n), int(rng.choice([1, 2, 2, 3, 4, 8, 20, 50, 300])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, default=200)
    warnings.simplefilter("ignore")
    estimators, times = [getattr(gpucluster, f"{method}Clustering") for method in METHODS], []
    for estimator in estimators:  # compiles
        estimator().fit(KINDS["continuum"](np.random.default_rng(0), sized(2000), 20))
    for seed in range(parser.parse_args().inputs):
        kind, values = generated(seed)
        for method, estimator in zip(METHODS, estimators, strict=True):
            started = time.perf_counter()
            count = estimator().fit(values).n_clusters_
            times.append(
                (
                    time.perf_counter() - started,
                    f"{method}, seed {seed}: {kind} {values.shape}, {count} clusters",
                )
            )
            if times[-1][0] > LIMIT / 2:
                print(f"{times[-1][0]:.1f} s  {times[-1][1]}", flush=True)
    slowest, what = max(times)
    print(f"Median {np.median([seconds for seconds, _ in times]):.2f} s; slowest {slowest:.1f} s ({what})")
    print(f"Limit {LIMIT:g} s: {'met' if slowest <= LIMIT else 'MISSED'}")


if __name__ == "__main__":
    main()
