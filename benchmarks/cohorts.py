"""Time a study of 50 series of 400 arrays on three platforms: python benchmarks/cohorts.py FOLDER

The files, 4 GB in all, are written to FOLDER once. The study is set beside the same tumours in one matrix of
the shared genes, as they were before any platform measured them.
"""

import json
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from sizes import sized
from sklearn.metrics import adjusted_rand_score
from whole_runs import timed

N_SERIES, N_ARRAYS, N_SHARED, N_SUBTYPES = sized(50, 3), sized(400, 40), sized(15_000, 300), 8
PLATFORMS = {"logs": 20_000, "intensities": 50_000, "ratios": 35_000}
"""With their numbers of probes."""


def probes_of(platform, rng):
    """Return each probe's gene and brightness. The first probes are one for each shared gene, and work."""
    n_probes = PLATFORMS[platform] * N_SHARED // 15_000
    genes = np.append(np.arange(N_SHARED), rng.integers(N_SHARED * 4 // 3, size=n_probes - N_SHARED))
    own = [f"GENE{gene}" if gene < N_SHARED else f"{platform}{gene}" for gene in genes]
    ids = pd.Index([f"{platform}_{at}" for at in range(n_probes)], name="ID")
    return pd.Series(own, ids, name="Gene Symbol"), rng.normal(0, 1, n_probes).astype(np.float32)


def write_study(folder):
    rng = np.random.default_rng(0)
    changes = rng.normal(0, 1, (N_SUBTYPES, N_SHARED)) * (rng.random((N_SUBTYPES, N_SHARED)) < 0.1)
    means = (rng.normal(8, 2, N_SHARED) + changes).astype(np.float32)
    platforms = {platform: probes_of(platform, rng) for platform in PLATFORMS}
    for platform, (symbols, _) in platforms.items():
        symbols.to_csv(folder / f"{platform}.csv")
    whole = np.lib.format.open_memmap(folder / "one.npy", "w+", np.float32, (N_SERIES * N_ARRAYS, N_SHARED))
    subtypes = []
    for number in range(N_SERIES):
        platform = list(PLATFORMS)[number % 3]
        symbols, brightness = platforms[platform]
        subtypes.append(rng.choice(N_SUBTYPES, N_ARRAYS, p=rng.dirichlet(np.full(N_SUBTYPES, 1.0))))
        logs = rng.standard_normal((N_ARRAYS, len(symbols)), np.float32)
        logs[:, :N_SHARED] = whole[number * N_ARRAYS :][:N_ARRAYS] = (
            0.7 * logs[:, :N_SHARED] + means[subtypes[-1]]
        )
        logs[:, N_SHARED:] = 0.3 * logs[:, N_SHARED:] + 5
        logs += brightness + rng.normal(0, 0.4, len(symbols)).astype(np.float32)
        values = 2**logs if platform == "intensities" else logs
        if platform == "ratios":
            values = (logs - logs.mean(axis=0)) * np.float32(np.log10(2))
        arrays = pd.DataFrame(index=[f"s{number}_{at}" for at in range(N_ARRAYS)])
        anndata.AnnData(values, arrays, symbols.to_frame()[[]]).write_h5ad(
            folder / f"series-{number:02}.h5ad"
        )
    pd.DataFrame({"id": np.arange(len(whole)) + 1, "series": np.arange(len(whole)) // N_ARRAYS}).to_csv(
        folder / "series.csv", index=False
    )
    np.save(folder / "subtypes.npy", np.concatenate(subtypes))


def measure(name, folder, *arguments):
    out = folder / "result"
    seconds, peak = timed(
        "-m", "gpucluster", "cluster", *arguments, "--out", out, "--force", "--no-report"
    ).values()
    stages = pd.DataFrame(json.loads((out / "run.json").read_text())["stages"])
    reading = stages[stages["stage"].isin(("reading", "digest"))]["seconds"].sum()
    labels = pd.read_csv(out / "labels.tsv", sep="\t")["cluster"]
    agreement = adjusted_rand_score(np.load(folder / "subtypes.npy"), labels)
    print(
        f"{name}: {seconds - reading:.1f} s and {reading:.1f} s of reading, {peak:.2f} GB, "
        f"ARI {agreement:.3f}"
    )
    return seconds - reading


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if not (folder / "subtypes.npy").exists():
        folder.mkdir(exist_ok=True)
        write_study(folder)
    tables = [
        f"--feature-annotations={folder}/{list(PLATFORMS)[number % 3]}.csv" for number in range(N_SERIES)
    ]
    plain = measure("One file", folder, folder / "one.npy")
    batched = measure(
        "One file, with --batch",
        folder,
        folder / "one.npy",
        "--annotations",
        folder / "series.csv",
        "--batch=series",
    )
    study = measure("The study", folder, *sorted(folder.glob("series-*")), *tables, "--batch=file")
    print(f"Reading aside, it takes {study / plain:.2f} and {study / batched:.2f} times as long as those")
    print(f"The joined float32 matrix has {4e-9 * N_SERIES * N_ARRAYS * N_SHARED:.2f} GB")
