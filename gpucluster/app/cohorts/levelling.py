"""Bring the files of a joined table to one scale, and each of its genes to one level."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.cohorts.gathering import InputFile
from gpucluster.app.cohorts.overlay import Reference, offsets_to, place_of
from gpucluster.app.cohorts.platforms import Cohort, Platform
from gpucluster.app.cohorts.scales import COUNTS, PLAIN_RATIOS, RATIOS
from gpucluster.app.io.table import Table
from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation.pca import count_above_noise, principal_components
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix, is_sparse, largest_places, take_rows
from gpucluster_backends.matrices import RowSource, stacked_rows
from gpucluster_backends.protocol import Backend

_TELLING_GENES = 2000
_MOST_AXES = 50
_ALL_SAMPLES, _FEWEST_OWN = 2000, 20
"""Those that the axes are learnt from."""
_ROWS_AT_ONCE = 32


class _Converted(RowSource):
    """The rows of several files, each converted in its file's way as it is read."""

    def __init__(self, source: Anywhere, owners: Host, platforms: list[Platform]) -> None:
        self._source, self._owners, self._platforms = source, owners, platforms
        self.shape, self.size, self.dtype = source.shape, source.size, source.dtype
        self.is_sparse = is_sparse(source)

    def read(self, rows: Host) -> HostMatrix:
        owners = self._owners[rows]
        blocks = [
            self._platforms[own].applied(take_rows(self._source, rows[owners == own]))
            for own in np.unique(owners)
        ]
        return stacked_rows(blocks).astype(self.dtype, copy=False)


def converted(backend: Backend, values: Anywhere, owners: Host, platforms: list[Platform]) -> Anywhere:
    """Convert each row by its owner's platform; `owners` ascend. A dense matrix is changed in place."""
    source = _Converted(values, owners, platforms)
    if isinstance(values, RowSource):
        return source
    if is_sparse(values):
        return source[:]

    def convert(start: int) -> None:
        rows = slice(start, start + _ROWS_AT_ONCE)
        values[rows] = source[rows]

    backend.each(convert, range(0, len(values), _ROWS_AT_ONCE))
    return values


def _axes_within(backend: Backend, deviations: Host, telling: Host) -> tuple[Host, Host]:
    """Return the axes on which samples of one cohort differ beyond noise, and their loadings on all genes."""
    rows = deviations[:, telling].astype(float)
    n_axes = 0
    if len(rows) > 2 and rows.any():
        projection = principal_components(backend, DenseSpace(rows), _MOST_AXES)
        n_axes = count_above_noise(projection, *rows.shape)
    if not n_axes:
        return np.empty((len(telling), 0)), np.empty((0, deviations.shape[1]))
    axes = projection.axes[:, :n_axes]
    return axes, np.linalg.pinv(rows @ axes).astype(np.float32) @ deviations


def _offsets(backend: Backend, cohorts: list[Cohort], factors: list[float], spread: float) -> list[Host]:
    """Lay the cohorts over the first, one after another. Each adds to what the next are matched with."""
    deviations = np.concatenate([own.rows for own in cohorts])
    ends = np.cumsum([len(own.rows) for own in cohorts])[:-1]
    for rows, own, factor in zip(np.split(deviations, ends), cohorts, factors, strict=True):
        rows -= own.means.astype(np.float32)
        rows *= factor
    np.nan_to_num(deviations, copy=False, posinf=0, neginf=0)
    variances = np.einsum("ij,ij->j", deviations, deviations)
    telling = largest_places(variances, min(_TELLING_GENES, len(variances)))
    axes, loadings = _axes_within(backend, deviations, telling)
    all_means = [own.means * factor for own, factor in zip(cohorts, factors, strict=True)]
    level = all_means[0]
    for means in all_means[1:]:  # for a gene that the first has no value of
        level = np.where(np.isnan(level), means, level)
    reference = Reference(level, spread, telling, axes, loadings, np.empty((0, axes.shape[1])))
    all_scores = np.split(reference.scores(deviations), ends)
    offsets: list[Host] = []
    for means, scores in zip(all_means, all_scores, strict=True):
        place = place_of(reference, means, scores) if offsets else np.zeros(axes.shape[1])
        offsets.append(offsets_to(reference, means, place).astype(np.float32))
        reference = reference._replace(points=np.vstack([reference.points, scores + place]))
    return offsets


def learn_platforms(
    backend: Backend, values: Anywhere, owners: Host, files: list[InputFile]
) -> list[Platform]:
    """Say for each file how it comes to one scale with the others. `owners` gives each row's file."""
    sizes = np.bincount(owners, minlength=len(files))
    # The largest file with levels of its own sets those.
    order = sorted(
        np.flatnonzero(sizes).tolist(),
        key=lambda at: (files[at].scale.name in (RATIOS, PLAIN_RATIOS), -sizes[at]),
    )
    n_kept = max(_FEWEST_OWN, _ALL_SAMPLES // len(order))

    def cohort_of(at: int) -> tuple[Cohort, int]:
        cohort = Cohort.of(values, np.flatnonzero(owners == at), files[at].scale)
        return cohort._replace(rows=cohort.rows[:n_kept].astype(np.float32)), len(cohort.rows)

    cohorts, n_samples = map(list, zip(*backend.each(cohort_of, order), strict=True))
    in_log2 = [own for own in cohorts if own.scale.is_log2]
    spreads = [own.spread for own in in_log2 or cohorts if own.spread]
    spread = float(np.exp(np.median(np.log(spreads)))) if spreads else 0.0
    factors = [own.factor_to(spread, is_log2=bool(in_log2)) for own in cohorts]
    offsets = [None] * len(order) if is_sparse(values) else _offsets(backend, cohorts, factors, spread)
    platforms = [Platform(file.scale) for file in files]
    for at, cohort, factor, own, count in zip(order, cohorts, factors, offsets, n_samples, strict=True):
        platforms[at] = Platform(cohort.scale, factor, own, cohort.means.astype(np.float32), count)
    return platforms


def with_probes(platform: Platform, file: InputFile, keys: pd.Index) -> Platform:
    """Record the file's probes for the genes that have these `keys`."""
    if file.genes is None:
        return platform
    places = file.genes["place"][keys].tolist()
    return platform._replace(probes=np.array([file.ids[at] for at in places], str))


def levelled(backend: Backend, table: Table, owners: Host, platforms: list[Platform]) -> Table:
    is_log2 = any(own.scale.is_log2 for own in platforms)
    values = converted(backend, table.values, owners, platforms)
    return replace(table, values=values, log_base=None, levelled="log2" if is_log2 else "unknown")


def file_record(file: InputFile, platform: Platform, n_samples: int, n_shared: int) -> dict[str, Any]:
    """Say what a file is, what was done to it, and how many of its genes the others lack."""
    done = []
    if file.genes is not None and file.genes["symbol"].tolist() != file.ids:
        done.append(f"{len(file.ids):,} probes to {len(file.genes):,} genes")
    if platform.means is not None:
        done += ["equal totals"] * (file.scale.name == COUNTS) + ["log2"] * file.scale.is_raw
        done += [f"spread × {platform.factor:.3g}"] * (platform.factor != 1)
        if platform.offsets is not None:
            done.append("genes moved to one level" if platform.offsets.any() else "sets the genes' level")
    return {
        "file": file.name,
        "samples": n_samples,
        "scale": file.scale.name,
        "done": ", ".join(done) or "nothing",
        "genes": file.n_features,
        "lost": file.n_features - n_shared,
    }
