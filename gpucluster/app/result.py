"""What an analysis found, in memory or from a result folder."""

import html
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.cox import hazard_table
from gpucluster.app.interpretation.enrichment import COLUMNS as ENRICHMENT_COLUMNS
from gpucluster.app.interpretation.survival import survival_record
from gpucluster.app.interpretation.traits import HUB_COLUMNS, TRAIT_COLUMNS
from gpucluster.app.io.ownership import is_unchanged, is_unverifiable
from gpucluster.app.io.results import tables
from gpucluster.app.io.results.folder import whole_folder
from gpucluster.app.io.results.h5ad import annotate
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.job.job import Job, files_read
from gpucluster.app.job.job_file import can_be_repeated, read_job, write_job
from gpucluster.app.job.options import bytes_in
from gpucluster.app.prediction.assigner import Assigner
from gpucluster.app.prediction.assignment import assign
from gpucluster.app.prediction.cohorts import NewCohort, new_cohort, prediction_job
from gpucluster.app.revision.reopening import MissingInputError, ResultInput
from gpucluster.app.revision.requests import checked_k, checked_level, checked_names
from gpucluster.app.revision.revising import Change, Contents, revise
from gpucluster.app.revision.sources import Sources, StoredFile
from gpucluster.app.revision.stored_study import save_study
from gpucluster.execution.run import Run
from gpucluster.preparation.matrix_summary import without_infinity
from gpucluster.sentences import listing
from gpucluster.stochastic.k_range import consensus_matrix
from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import warn_caller
from gpucluster_backends.host import limited_memory

_MODEL = "model.npz"
_STUDY = "study.npz"
_MOST_IN_REPR = 20


def _cluster_lines(found: Clusters) -> list[str]:
    """Give each cluster's size and first markers. Those of genes would be conditions, so they get hubs."""
    best = found.best_markers(5) if found.hubs is None else found.hubs
    symbols = best["symbol" if "symbol" in best else "feature"].astype(str)
    sizes = np.bincount(found.labels.to_numpy() + 1)[1:]
    names = found.spelt[:_MOST_IN_REPR]
    lines = []
    for cluster, name in enumerate(names):
        first = listing(symbols[best["cluster"] == cluster].head(5).tolist(), 5)
        size = f"{sizes[cluster]:,}".rjust(len(f"{sizes.max():,}"))
        lines.append(f"  {name:>{max(map(len, names))}}  {size} items  {first}".rstrip())
    if len(sizes) > len(names):
        lines.append(f"  and {len(sizes) - len(names)} more")
    return lines


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `cluster` and `load` return: the clusters of one or more methods.

    The tables, such as `labels` and `markers`, are the first method's. Those of items are indexed by id.
    In a notebook, a result shows as its report.

    Attributes
    ----------
    methods : dict
        For each method's name: its `labels`, `memberships`, `markers` and the other tables, with `splits`
        (each split's separation and p-value), `level_markers`, and for genes `profiles`.
    run : dict
        The content of run.json: the settings, warnings, timings, each method's findings, and any
        `revisions`.

    Examples
    --------
    >>> import gpucluster, sklearn.datasets
    >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
    >>> result = gpucluster.cluster(X)
    >>> result.labels.value_counts().tolist(), result.memberships.shape
    ([30, 30, 30], (90, 3))
    >>> result.run["methods"]["macrostate"]["claims"].partition(".")[0]
    '3 clusters, each a separate group'
    """

    methods: dict[str, Clusters]
    run: dict[str, Any]
    sources: Sources

    @property
    def _first(self) -> Clusters:
        return next(iter(self.methods.values()))

    @property
    def labels(self) -> pd.Series:
        """Each item's cluster, numbered by falling size. −1 is an item in none."""
        return self._first.labels

    @property
    def groups(self) -> pd.Series | None:
        """Each item's group. Deep valleys of density set the groups apart, and the clusters divide them.

        None without distances, for gene modules, and in a result from before release 0.4.
        """
        return self._first.groups

    @property
    def memberships(self) -> pd.DataFrame:
        """(items, clusters). Each row sums to 1, or is zero where the label is −1."""
        return self._first.memberships

    @property
    def markers(self) -> pd.DataFrame:
        """A row for each cluster and marker, by falling `auc`, with its fold change and rank test."""
        return self._first.markers

    @property
    def levels(self) -> pd.DataFrame:
        """A row for each item and a column for each nested partition, from coarse to fine."""
        return self._first.levels

    @property
    def sibling_markers(self) -> pd.DataFrame | None:
        """Each cluster's markers against its nearest sibling in the tree. None in formats 1 and 2."""
        return self._first.sibling_markers

    @property
    def stability(self) -> pd.Series:
        """Each cluster's mean best Jaccard overlap with the clusters of resamples.

        NaN where none were run: above 1,000 items, give `stability=True`.
        """
        return self._first.stability

    @property
    def enrichment(self) -> pd.DataFrame:
        """The gene sets that overlap each cluster's genes, best first. It has no rows without `gene_sets`."""
        found = self._first.enrichment
        return pd.DataFrame(columns=list(ENRICHMENT_COLUMNS)) if found is None else found

    @property
    def by_k(self) -> pd.DataFrame | None:
        """With `k_range`, a row for each k: `pac`, `silhouette`, `least_stability` and `area`. Else None."""
        return self._first.by_k

    @property
    def labels_by_k(self) -> pd.DataFrame | None:
        """With `k_range`, a row for each item and a column of consensus labels for each k. Else None."""
        return self._first.labels_by_k

    def consensus(self, k: int) -> pd.DataFrame:
        """Return the share of resamples in which each two items fell together.

        Parameters
        ----------
        k : int
            One of `k_range`.

        Returns
        -------
        DataFrame of shape (items, items)
            Of over 3,000 items, it holds the 3,000 that were resampled.

        Examples
        --------
        >>> import gpucluster, sklearn.datasets
        >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
        >>> gpucluster.cluster(X, k_range=(2, 4)).consensus(3).shape
        (90, 90)
        """
        found = self._first
        if found.by_k is None or found.resamples_by_k is None or k not in found.by_k.index:
            raise InputError(f"This result has no consensus for k = {k}. Give a k_range that holds it.")
        rows, labelings = found.resamples_by_k
        matrix = consensus_matrix(CpuBackend(1), labelings[found.by_k.index.get_loc(k)])
        return pd.DataFrame(matrix, self.labels.index[rows], self.labels.index[rows])

    @property
    def hubs(self) -> pd.DataFrame:
        """Where the items are genes, each one's `correlation` with its cluster's profile, highest first."""
        return pd.DataFrame(columns=list(HUB_COLUMNS)) if self._first.hubs is None else self._first.hubs

    @property
    def traits(self) -> pd.DataFrame:
        """Where the items are genes, the correlation (`effect`) of each cluster's profile with each trait."""
        return pd.DataFrame(columns=list(TRAIT_COLUMNS)) if self._first.traits is None else self._first.traits

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """With `survival`, each cluster against the largest: `hazard_ratio`, `lower`, `upper` and `p_value`.

        They are from Cox's model, within any batches and adjusted for any `covariates`. Where there is no
        finite ratio they are NaN, and `note` says why.
        """
        return hazard_table(next(iter(self.run["methods"].values())).get("survival"), self._first.names)

    def annotate(
        self, adata: Any, key: str = "gpucluster", *, parent: str | None = None, with_map: bool = True
    ) -> None:
        """Write the clusters into an AnnData object as scanpy's tools do, matching items by id.

        That is `obs[key]`, `obs[key + "_certainty"]`, `obs[key + "_group"]`, `obs[key + "_level_0"]`
        and so on, `obsm[key + "_memberships"]` and `uns[key]`. With several methods, each also gets
        `key + "_" + method`.
        The markers go where scanpy's plots find them: `uns[key + "_markers"]`, and
        `uns["rank_genes_groups"]` unless that holds another tool's.

        Parameters
        ----------
        adata : AnnData object
            It is changed in place. The label −1 becomes a missing category.
        key : str
            The name of the new column.
        parent : str or None
            An obs column whose clusters these divide. Labels then read `3,0` and `3,1`, or `3-4,0` where
            parents share a cluster, and the other items keep the parent's.
        with_map : bool
            Write the report's map to `obsm["X_" + key + "_map"]`. It takes seconds. A loaded result reads
            its input again for it, and writes no map if that cannot be had.

        Examples
        --------
        >>> import gpucluster, sklearn.datasets
        >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
        >>> import anndata
        >>> adata = anndata.AnnData(X)
        >>> gpucluster.cluster(adata).annotate(adata)
        >>> adata.obs["gpucluster"].nunique()
        3
        """
        places = self.sources.map_of(self._first) if with_map else None
        annotate(adata, self.methods, self.run, key, parent, places=places)

    def choose(self, level: int | str | None = None, k: int | None = None) -> "Result":
        """Return a result whose answer is another level, or the consensus for one k.

        Nothing is searched for again, and this result stays as it is. The markers, gene sets, groups, tests,
        survival, `predict`, `annotate` and the report of the new one follow its clusters.

        Parameters
        ----------
        level : int, str or None
            A column of `levels`, by its number or its name.
        k : int or None
            One of `k_range`. Its markers need the input, which a loaded result reads again.

        Returns
        -------
        Result

        Examples
        --------
        >>> import gpucluster, sklearn.datasets
        >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
        >>> result = gpucluster.cluster(X, k_range=(2, 4))
        >>> result.choose(level=0).labels.nunique(), result.choose(k=4).labels.nunique()
        (2, 4)
        """
        if (level is None) == (k is None):
            raise InputError("Give either a level or a k.")
        if k is None:
            return self._revised(Change(level=checked_level(self._first, level)))
        return self._revised(Change(k=checked_k(self._first, k)))

    def rename(self, names: Any) -> "Result":
        """Return a result with these names for its clusters. Those that get one name become one.

        The new result is whole, as that of `choose` is. After a merger the clusters are numbered anew.

        Parameters
        ----------
        names : dict, Series or list
            From a cluster, by its number or its present name, to its new name. A cluster that is left out
            keeps its name, which at first is its number. A list names all the clusters in order.

        Returns
        -------
        Result

        Examples
        --------
        >>> import gpucluster, sklearn.datasets
        >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
        >>> named = gpucluster.cluster(X).rename({0: "T cells", 1: "T cells", 2: "B cells"})
        >>> named.predict(X)["name"].value_counts().to_dict()
        {'T cells': 60, 'B cells': 30}
        """
        return self._revised(Change(names=checked_names(self._first, names)))

    def _revised(self, change: Change) -> "Result":
        return Result(*revise(Contents(self.methods, self.run, self.sources), change))

    @property
    def _assigner(self) -> Assigner:
        if self.sources.assigner is not None:
            return self.sources.assigner
        if self.run["versions"]["gpucluster"].startswith("0.1."):
            raise InputError(
                "This result is in format 1, which does not hold what is needed to predict. "
                "Run its job again: "
                "gpucluster run job.yaml --out NEW_FOLDER"
            )
        raise InputError(
            "This result cannot predict: its input was a precomputed matrix or labelings, not features."
        )

    def predict(self, data: Any, *, backend: str = "auto", batch: Any = None, **reading: Any) -> pd.DataFrame:
        """Give new items the clusters of this result. Features are matched by id, or else by gene.

        Parameters
        ----------
        data : anything that `cluster` takes, or one sample
            One sample is a program's file for it, a Series or a vector.
        backend : {"auto", "cpu", "cuda", "cuda:N"}
            Where the work runs.
        batch : bool, str, sequence or None
            Align the new items to the fitted ones first: True as one batch, or by an annotation's name
            or values.
        **reading
            The options of `cluster` that say how to read the data, and `feature_annotations`,
            `annotations`, `survival`, `covariates`, `sample`, `subset`, `n_jobs` and `memory_limit`.

        Returns
        -------
        DataFrame with a row for each new item
            `cluster` and `certainty`; with named clusters, also `name`. An item unlike every cluster gets
            −1, and a warning gives the cause. With `survival`, `attrs["survival"]` tests the new items'
            clusters, in the form that run.json has.

        Examples
        --------
        >>> import gpucluster, sklearn.datasets
        >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
        >>> result = gpucluster.cluster(X)
        >>> result.predict(X[:5] + 0.1)["cluster"].tolist() == result.labels[:5].tolist()
        True
        """
        model = self._assigner
        job = prediction_job(data, self.run["settings"], batch, reading)
        with limited_memory(bytes_in(job.memory_limit)):
            with np.errstate(all="ignore"):
                cohort = new_cohort(job, reading, model, is_one_batch=batch is True)
            run = Run.start(backend, job.n_jobs, 1e-4 * len(cohort.table.rows))
            with run.backend.active():
                table = replace(cohort.table, values=without_infinity(run, cohort.table.values, [])[0])
                found = assign(run, model, cohort._replace(table=table))
        if cohort.metadata.survival is not None:
            found.attrs["survival"] = self._survival_of(cohort, found["cluster"].to_numpy())
        if (names := self._first.names) is not None:
            found["name"] = np.array([*names, None], object)[found["cluster"]]
        return found

    def _survival_of(self, cohort: NewCohort, labels: Host) -> dict[str, Any]:
        """The fit's largest cluster stays the reference, so that the two cohorts' ratios can be compared."""
        assert cohort.metadata.survival is not None
        largest = int(np.bincount(self.labels[self.labels >= 0]).argmax())
        study = self.sources.study
        are_cells = study is not None and study.are_cells
        return survival_record(
            cohort.metadata.survival, labels, cohort.batches, are_cells=are_cells, reference=largest
        )

    @cached_property
    def _report(self) -> str | None:
        if not self.sources.trees:
            return None if self.sources.report is None else self.sources.report.decode()
        from gpucluster.app.report.page import report_html  # Matplotlib takes a second to load

        try:
            data = self.sources.drawn_from
        except MissingInputError as error:
            warn_caller(f"There is no report. {error}")
            return None
        assert data is not None
        with self.sources.later_run() as run:
            return report_html(run, self.methods, self.run, data)

    def write(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the result folder, whole or not at all.

        Parameters
        ----------
        folder : path
            It is made if need be.
        force : bool
            Replace an earlier result. Files that you added or edited there are kept.

        Examples
        --------
        >>> import gpucluster, sklearn.datasets
        >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
        >>> import os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gpucluster.cluster(X, report=False).write(folder)
        ...     "labels.tsv" in os.listdir(folder)
        True
        """
        folder, job, clock = Path(folder).expanduser().resolve(), self.sources.job, Run(CpuBackend(1))
        with whole_folder(folder, force=force, reads=[] if job is None else files_read(job)) as unfinished:
            with clock.on_host("writing"), ThreadPoolExecutor(1) as helper:
                arrays = helper.submit(self._write_arrays, unfinished)  # that needs no interpreter
                tables.write_tables(self.methods, self.run, unfinished)
                if job is not None and can_be_repeated(job):
                    write_job(job, self.run["input"]["sha256"], folder, unfinished)
                arrays.result()
                self._write_exports(unfinished)
            if self.run["settings"]["report"]:
                with clock.on_host("report"):
                    if self._report is not None:
                        (unfinished / "report.html").write_text(self._report, encoding="utf-8")
            earlier = [stage for stage in self.run["stages"] if stage["stage"] not in ("writing", "report")]
            tables.write_run(self.run | {"stages": earlier + clock.stages}, unfinished)

    def _write_arrays(self, folder: Path) -> None:
        if self.sources.assigner is not None:
            self._assigner.save(folder / _MODEL)
        if self.sources.study is not None:
            save_study(self.sources.study, folder / _STUDY)

    def _write_exports(self, folder: Path) -> None:
        """Those of a loaded result are copied."""
        if self.sources.trees and self.run["settings"]["export"]:
            try:
                with self.sources.later_run() as run:
                    exports = self.sources.input.get(run, "for the exports").exports
                    assert exports is not None
                    places = self.sources.map_of(self._first) if "h5ad" in exports.kinds else None
                    exports.write(self.methods, self.run, places, folder)
            except MissingInputError as error:
                if "revisions" not in self.run:
                    raise
                warn_caller(f"Nothing is exported. {error}")
        for path in self.sources.exported:
            if is_unchanged(path, self.run) or is_unverifiable(path, self.run):
                shutil.copyfile(path, folder / path.name)
            else:
                warn_caller(f"{path} is no longer as this result wrote it, so it is not copied.")

    def __repr__(self) -> str:
        counts = ", ".join(f"{found.labels.max() + 1} by {method}" for method, found in self.methods.items())
        heading = f"<gpucluster.Result: {len(self.labels):,} items, clusters: {counts}>"
        return "\n".join([heading, *_cluster_lines(self._first)])

    def _repr_html_(self) -> str | None:
        if self._report is None:
            return None
        style = "width: 100%; height: 50rem; border: 1px solid #ccc"
        return (
            f'<iframe title="gpucluster report" sandbox="allow-scripts allow-downloads" style="{style}" '
            f'srcdoc="{html.escape(self._report)}"></iframe>'
        )


def _saved_job(folder: Path) -> Job | None:
    try:
        return read_job(folder / "job.yaml")
    except (OSError, ValueError):
        return None


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder that the command or `Result.write` wrote, in this release or an earlier one.

    Parameters
    ----------
    folder : path

    Returns
    -------
    Result
        It can predict and be written again. It does not hold the input's values, so some plots need those.

    Examples
    --------
    >>> import gpucluster, sklearn.datasets
    >>> X, _ = sklearn.datasets.make_blobs(90, centers=[(0, 0), (20, 0), (0, 20)], random_state=0)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = gpucluster.cluster(X, out=folder, report=False)
    ...     gpucluster.load(folder).labels.nunique()
    3
    """
    folder = Path(folder).expanduser().resolve()
    methods, run = tables.read_folder(folder)

    def stored(name: str) -> StoredFile | None:
        path = folder / name
        return StoredFile(path, path.read_bytes() if path.exists() else b"") if name in run["files"] else None

    page = folder / "report.html"
    sources = Sources(
        input=ResultInput(_saved_job(folder), run, next(iter(methods.values())).labels.index),
        model=stored(_MODEL),
        stored_study=stored(_STUDY),
        report=page.read_bytes() if page.exists() else None,
        exported=tuple(folder / name for name in run["files"] if name.startswith("clusters.")),
    )
    return Result(methods, run, sources)
