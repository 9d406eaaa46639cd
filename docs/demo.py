"""Write the manual's invented data to a folder: tumours, genes, and single cells."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, sparse

N_GENES = 3000
SUBTYPES = {"A": 45, "B": 35, "C": 25, "D": 15}


def tumours():
    """Return raw intensities, genes × samples, with 1% missing, and each sample's subtype."""
    rng = np.random.default_rng(0)
    subtype = rng.permutation(np.repeat(np.arange(len(SUBTYPES)), list(SUBTYPES.values())))
    shares = np.eye(len(SUBTYPES))[subtype] * 0.6 + 0.4 * rng.dirichlet(
        np.full(len(SUBTYPES), 0.5), len(subtype)
    )
    programmes = rng.normal(0, 1.3, (N_GENES, len(SUBTYPES))) * (rng.random((N_GENES, len(SUBTYPES))) < 0.05)
    logs = (
        rng.normal(8, 1.8, (N_GENES, 1)) + programmes @ shares.T + rng.normal(0, 0.7, (N_GENES, len(subtype)))
    )
    logs[rng.random(logs.shape) < 0.01] = np.nan
    samples = [f"tumour_{number:03}" for number in range(1, len(subtype) + 1)]
    matrix = pd.DataFrame(2**logs, [f"gene_{number:04}" for number in range(1, N_GENES + 1)], samples)
    return matrix, pd.Series(np.array(list(SUBTYPES))[subtype], samples, name="label")


def patients(subtypes):
    """Return each tumour's follow-up, in which subtype B does worst, and its patient's age."""
    rng = np.random.default_rng(1)
    deaths = rng.exponential(np.where(subtypes == "B", 15, 60))
    last_visits = rng.uniform(24, 96, len(subtypes))
    columns = {
        "months": np.minimum(deaths, last_visits).round(1),
        "died": (deaths < last_visits).astype(int),
        "age": rng.integers(35, 85, len(subtypes)),
    }
    return pd.DataFrame(columns, subtypes.index)


def write_cohorts(folder):
    """Write the tumours as three series: log2 by gene, intensities by probe, and log ratios by probe."""
    rng, logs = np.random.default_rng(2), np.log2(tumours()[0])
    logs.iloc[:, :45].to_csv(folder / "north.tsv", sep="\t", float_format="%.2f", index_label="gene")
    for name, own in (("south", logs.iloc[:2800, 45:85]), ("west", logs.iloc[300:, 85:])):
        probes = pd.Index([f"{name}_{number}_at" for number in range(len(own))], name="ID")
        pd.Series(own.index, probes, name="Gene Symbol").to_csv(folder / f"{name}.probes.csv")
        own = (own + rng.normal(0, 1, (len(own), 1))).set_axis(probes)
        values = 2**own if name == "south" else own.sub(own.mean(axis=1), axis=0) * np.log10(2)
        values.to_csv(folder / f"{name}.tsv", sep="\t", float_format="%.3f")


def time_course():
    """Return log ratios of genes that peak in one of four phases of a cycle, genes × hours."""
    rng, hours = np.random.default_rng(0), np.arange(0, 48, 2)
    phases, heights = rng.integers(4, size=(800, 1)) / 4, rng.uniform(0.7, 2.5, (800, 1))
    ratios = heights * np.cos(2 * np.pi * (hours / 24 - phases)) + rng.normal(0, 0.4, (800, len(hours)))
    return pd.DataFrame(ratios, [f"gene_{number:04}" for number in range(1, 801)], hours)


def compendium():
    """Return log ratios of twelve modules of 20 genes and of 600 other genes, genes × conditions."""
    rng = np.random.default_rng(0)
    ratios = rng.normal(0, 0.5, (840, 80))
    ratios[:240] += np.repeat(rng.normal(size=(12, 80)), 20, axis=0)
    conditions = [f"condition_{number:02}" for number in range(1, 81)]
    return pd.DataFrame(ratios, [f"gene_{number:04}" for number in range(1, 841)], conditions)


def traits(ratios):
    """Return two traits of the compendium's conditions, of which one follows the first module."""
    rng = np.random.default_rng(1)
    growth = ratios[:20].mean() + rng.normal(0, 0.5, ratios.shape[1])
    return pd.DataFrame({"growth": growth.round(2), "medium": rng.choice(["rich", "poor"], len(growth))})


def write_cells(folder):
    """Write counts of four cell types from two donors as a 10x folder, then the donors and markers."""
    rng, n_cells, n_genes = np.random.default_rng(0), 1200, 1000
    kind, donor = rng.choice(4, n_cells, p=[0.45, 0.3, 0.15, 0.1]), rng.integers(2, size=n_cells)
    by_kind = rng.normal(0, 1.5, (4, n_genes)) * (rng.random((4, n_genes)) < 0.1)
    by_donor = rng.normal(0, 0.3, (2, n_genes))
    logs = rng.normal(-1, 1.2, n_genes) + by_kind[kind] + by_donor[donor] + rng.normal(0, 0.3, (n_cells, 1))
    barcodes = [f"cell_{number:04}" for number in range(1, n_cells + 1)]
    (folder / "cells").mkdir(exist_ok=True)
    io.mmwrite(folder / "cells" / "matrix.mtx", sparse.coo_array(rng.poisson(np.exp(logs)).T))
    (folder / "cells" / "barcodes.tsv").write_text("\n".join(barcodes))
    (folder / "cells" / "features.tsv").write_text(
        "\n".join(f"gene_{number:04}" for number in range(n_genes))
    )
    donors = pd.Series(np.array(["first", "second"])[donor], barcodes, name="donor")
    donors.to_csv(folder / "donors.tsv", sep="\t", index_label="barcode")
    markers = np.argsort(-by_kind, axis=1)[:, :8]
    lines = [
        "\t".join([f"type_{name}", "invented", *(f"gene_{number:04}" for number in own)])
        for name, own in zip("abcd", markers, strict=True)
    ]
    (folder / "types.gmt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    matrix, subtypes = tumours()
    matrix.to_csv(folder / "tumours.tsv", sep="\t", float_format="%.1f", index_label="gene")
    subtypes.to_csv(folder / "subtypes.tsv", sep="\t", index_label="id")
    time_course().to_csv(folder / "cycle.csv", float_format="%.2f", index_label="gene")
    compendium().to_csv(folder / "compendium.tsv", sep="\t", float_format="%.2f", index_label="gene")
    traits(compendium()).to_csv(folder / "traits.tsv", sep="\t", index_label="id")
    patients(subtypes).to_csv(folder / "patients.tsv", sep="\t", index_label="id")
    write_cohorts(folder)
    write_cells(folder)
