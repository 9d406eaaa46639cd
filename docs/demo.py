"""Write an invented expression matrix, and the subtypes hidden in it, to a folder."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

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


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    matrix, subtypes = tumours()
    matrix.to_csv(folder / "tumours.tsv", sep="\t", float_format="%.1f", index_label="gene")
    subtypes.to_csv(folder / "subtypes.tsv", sep="\t", index_label="id")
