"""The Potts model's relatives: kernel k-means, its weighted form, and the multiway normalised cut."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.estimator import settings
from gpucluster.estimator.base import Clusterer
from gpucluster.estimator.docstrings import with_shared_docs
from gpucluster.estimator.pairwise import checked_pairwise
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import indicator
from gpucluster.potts.choice import spectral_labels
from gpucluster.potts.completion import memberships_of
from gpucluster.potts.couplings import CouplingSettings, check_couplings, given_couplings, neighbor_couplings
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import Clustering, NamedRule
from gpucluster_backends.arrays import Host, HostMatrix
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings
from gpucluster_backends.foreign import on_host
from gpucluster_backends.protocol import Backend

_MOST_STEPS = 500

Affinity = Literal["gaussian", "shared_neighbors", "precomputed"]


def normalized_cut(affinity: Any, labels: Any) -> float:
    """Return the multiway normalised cut: over the clusters, the summed share of weight that leaves each.

    Parameters
    ----------
    affinity : array or sparse matrix of shape (items, items)
        Symmetric.
    labels : array of shape (items,)
        Items labelled −1 are in no cluster.

    Returns
    -------
    float

    Examples
    --------
    >>> normalized_cut([[0, 3, 1, 0], [3, 0, 0, 0], [1, 0, 0, 3], [0, 0, 3, 0]], [0, 0, 1, 1])
    0.2857142857142858
    """
    matrix, given = sparse.csr_array(on_host(affinity), dtype=float), pd.Series(on_host(labels))
    matrix = checked_pairwise(matrix, Findings())
    if len(given) != matrix.shape[0]:
        raise InputError(f"There are {len(given)} labels for {matrix.shape[0]} items.")
    members = indicator(pd.factorize(given.mask(given == -1))[0])
    volumes, within = matrix.sum(axis=1) @ members, (members.T @ matrix @ members).diagonal()
    return float(np.sum(1 - within[volumes > 0] / volumes[volumes > 0]))


def _merit(within: Host, sizes: Host, weighted: bool) -> Host:
    """A cluster's term of equation 9 times n, or of equation 12 times n²."""
    return within - sizes**2 if weighted else within / np.maximum(sizes, 1)


def climb(backend: Backend, kernel: HostMatrix, labels: Host, weighted: bool) -> tuple[Host, float]:
    """Move items between clusters, many at a time, until no single move raises the figure of merit."""
    count, items, diagonal = labels.max() + 1, np.arange(len(labels)), kernel.diagonal()

    def measure(labels: Host) -> tuple[Host, Host, Host]:
        members = backend.to_device(indicator(labels, count).toarray())
        links = backend.to_host(backend.product(backend.resident(kernel), members))
        return links, np.bincount(labels, links[items, labels], count), np.bincount(labels, minlength=count)

    links, within, sizes = measure(labels)
    for _ in range(_MOST_STEPS):
        merits = _merit(within, sizes, weighted)
        leaving = (
            _merit(within[labels] - 2 * links[items, labels] + diagonal, sizes[labels] - 1, weighted)
            - merits[labels]
        )
        gains = (
            _merit(within + 2 * links + diagonal[:, None], sizes + 1, weighted) - merits + leaving[:, None]
        )
        gains[items, labels] = gains[sizes[labels] == 1] = 0
        best = gains.max(axis=1)
        movers = np.argsort(-best, kind="stable")[: (best > 1e-12 * abs(merits).sum()).sum()]
        while len(movers):  # moves interfere, so halve them until they help together
            trial = labels.copy()
            trial[movers] = gains[movers].argmax(axis=1)
            state = measure(trial)
            if state[2].all() and _merit(*state[1:], weighted).sum() > merits.sum():
                labels, (links, within, sizes) = trial, state
                break
            movers = movers[: len(movers) // 2]
        else:
            break
    return labels, float(_merit(within, sizes, weighted).sum() / len(labels) ** (2 if weighted else 1))


@with_shared_docs
@dataclass(kw_only=True, eq=False, repr=False)
class KernelKMeans(Clusterer):
    """Kernel k-means over the graphs of `PottsClustering`, from a spectral start.

    Parameters
    ----------
    n_clusters : int
        How many clusters to make.
    weighted : bool
        Maximise the paper's equation 12, which favours equal sizes, in place of equation 9.
    affinity : {"gaussian", "shared_neighbors", "precomputed"}
        The kernel is the couplings plus a unit diagonal; a precomputed one is used as given.
    mutual : bool
        Couple only the items that list each other.
    bandwidth : {"adaptive", "constant"} or float
        The Gaussian kernel's width: by each item's neighbours, the mean edge length, or as given.
    {shared settings}

    Attributes
    ----------
    {shared attributes}
    objective_ : float
        The figure of merit that was reached.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> X, _ = make_moons(200, noise=0.03, random_state=0)
    >>> int(KernelKMeans(n_clusters=2).fit_predict(X).sum())
    100
    """

    n_clusters: int = 2
    weighted: bool = False
    affinity: Affinity = "gaussian"
    mutual: bool = False
    bandwidth: str | float = "adaptive"

    _usual_affinity: ClassVar[str] = "gaussian"

    def fit(self, X: Any, y: None = None) -> Self:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            NumPy's or CuPy's. With a precomputed metric or affinity it is (items, items).
        y : None
            Ignored.

        Returns
        -------
        self

        Examples
        --------
        >>> KernelKMeans(n_clusters=2).fit([[0], [1], [2], [50], [51], [52]]).labels_.tolist()
        [0, 0, 0, 1, 1, 1]
        """
        return self._fit(X)

    def check_settings(self) -> None:
        super().check_settings()
        settings.whole("n_clusters", self.n_clusters, 1)
        settings.one_of("weighted", self.weighted, (False, True))
        settings.one_of("affinity", self.affinity, get_args(Affinity))
        check_couplings(CouplingSettings.of(self), ())

    def _details_of_heaps(self, embedding: Embedding) -> float:
        return np.nan

    def _read_details(self) -> None:
        self.objective_ = self._tree.details

    def _rule(self, seed: int, **given: Any) -> NamedRule:
        return self._cluster

    def _cluster(self, run: Run, embedding: Embedding) -> Clustering:
        precomputed, count, chosen = embedding.metric is None, self.n_clusters or 1, CouplingSettings.of(self)
        edges = (
            given_couplings(run, embedding.values)
            if precomputed
            else neighbor_couplings(run, embedding.space, chosen)
        ).edges
        weights = edges.matrix()
        kernel = sparse.csr_array(
            weights
            + sparse.diags_array(embedding.values.diagonal() if precomputed else np.ones(len(embedding)))
        )
        start = spectral_labels(run, edges, None if precomputed else embedding, count)
        labels, objective = run.stage("kernel k-means", climb, kernel, start, bool(self.weighted))
        return Clustering(labels, memberships_of(weights, labels), f"{count} clusters, as asked.", objective)
