"""Invented series of arrays, with known subtypes."""

import numpy as np
import pandas as pd

N_MARKERS = 30


def series(name, sizes, n_genes=600, noise=0.6):
    """Return log2 values with genes as rows, and the subtypes. Subtype s raises its own 30 genes by 2."""
    rng, truth = np.random.default_rng(list(name.encode())), np.repeat(range(len(sizes)), sizes)
    levels = np.random.default_rng(0).uniform(4, 12, (n_genes, 1)) + rng.normal(0, 0.5, (n_genes, 1))
    raised = np.arange(n_genes)[:, None] // N_MARKERS == truth
    values = levels + 2 * raised + rng.normal(0, noise, raised.shape)
    return pd.DataFrame(values).rename(index="G{}".format, columns=(name + "{}").format), truth


def log_ratios(logs):
    return logs.sub(logs.mean(axis=1), axis=0) * np.log10(2)


SCALES = {
    "logs": lambda logs: logs,
    "natural": lambda logs: logs * np.log(2),
    "intensities": lambda logs: 2**logs,
    "counts": lambda logs: (2**logs * np.random.default_rng(1).uniform(0.5, 2, logs.shape[1])).round(),
    "log ratios": log_ratios,
    "plain ratios": lambda logs: 10 ** log_ratios(logs),
}


def saved(folder, **tables):
    for name, table in tables.items():
        table.round(4).rename_axis("id").to_csv(folder / f"{name}.tsv", sep="\t")
    return [folder / f"{name}.tsv" for name in tables]


def as_probes(logs, name):
    """Give every gene a second probe that fails, and add one without a gene. Also return the symbols."""
    failed = pd.DataFrame(np.random.default_rng(2).normal(3, 0.2, logs.shape), logs.index, logs.columns)
    probes = pd.concat([failed, logs, logs[:1].rename(index={"G0": "---"})])
    ids = [f"{name}{at}_at" for at in range(len(probes))]
    return probes.set_axis(ids), pd.Series(probes.index, pd.Index(ids, name="ID"), name="Gene Symbol")
