"""Score levels, significance and prediction: python benchmarks/analysis.py DATA

DATA is laid out as suites.py says.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from planted import obvious
from sizes import sized
from suites import agreement, loaded, stored_matrix

import gpucluster


def fitted(values):
    warnings.simplefilter("ignore")
    return gpucluster.MacrostateClustering(n_jobs=1).fit(values)


def best_level(path):
    values, truth = loaded(path)
    return max(agreement(truth, level) for level in fitted(values).levels_)


def is_false_alarm(seed):
    """Fit one Gaussian, of any size and with any decay of its spectrum, and test its first split."""
    rng = np.random.default_rng(seed)
    n_items, n_features = int(np.exp(rng.uniform(np.log(30), np.log(2000)))), rng.choice([2, 5, 20, 100, 500])
    spreads = np.arange(1, n_features + 1) ** -rng.uniform(0.2, 1.5)
    rotation = np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    p_values = fitted(rng.normal(size=(n_items, n_features)) * spreads @ rotation).splits_["p_value"]
    return len(p_values) > 0 and p_values[0] < 0.05


def true_splits(values):
    model = fitted(values)
    chosen = [level.max() + 1 for level in model.levels_].index(model.n_clusters_)
    return model.splits_.query(f"level <= {chosen}")["p_value"].to_numpy()


def held_out(path):
    warnings.simplefilter("ignore")
    values = stored_matrix(np.load(path))
    held = np.random.default_rng(0).permutation(values.shape[0]) % 5 == 0
    whole, part = (gpucluster.cluster(given, preset="expression") for given in (values, values[~held]))
    meaning = pd.crosstab(part.labels.to_numpy(), whole.labels.to_numpy()[~held]).idxmax(axis=1)
    predicted = part.predict(values[held])["cluster"].map(meaning.drop(-1, errors="ignore"))
    return (predicted.to_numpy() == whole.labels.to_numpy()[held]).mean()


def each(function, cases):
    return Parallel(-1)(map(delayed(function), cases))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    for suite, ending in (("cells", "*.npz"), ("expression", "*.tsv.gz")):
        print(f"Best level, {suite}: {np.mean(each(best_level, (data / suite).glob(ending))):.3f}")
    print(f"Gaussians with p < 0.05: {np.mean(each(is_false_alarm, range(sized(200, 2)))):.1%}")
    prepare = gpucluster.Preparation(preset="expression").fit_transform
    plain = [
        prepare(values) if raw else values for name, values, _, raw in obvious() if "replicate" not in name
    ]
    p_values = np.concatenate(each(true_splits, plain[: sized(len(plain), 1)]))
    print(f"True splits with p < 0.05: {np.mean(p_values < 0.05):.1%} of {len(p_values)}")
    print(
        "Held out, pbmc3k and gtex:",
        np.round(each(held_out, [data / "cells/pbmc3k.npz", data / "bulk/gtex.npz"]), 3),
    )


if __name__ == "__main__":
    main()
