"""The macrostate estimator."""

from typing import Any, Self

import numpy as np

from gpucluster.estimator import settings
from gpucluster.estimator.base import Clusterer
from gpucluster.estimator.docstrings import with_shared_docs
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered, size_order, smallest_part
from gpucluster.macrostate.analysis import MacrostateSettings
from gpucluster.macrostate.clustering import Macrostates, SlowRates, by_named_rule, refine_macrostates
from gpucluster.macrostate.hierarchy import Coupling
from gpucluster.macrostate.solutions import PAPERS_CERTAINTY, PAPERS_GAP, Acceptance, Solution
from gpucluster.structure.constants import MOST_CLUSTERS
from gpucluster.structure.division import by_slow_modes
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.evidence import gap_ratios
from gpucluster.structure.global_spectrum import EvidenceBar
from gpucluster.structure.look import Clustering, Look, Method, NamedRule
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError


@with_shared_docs
class MacrostateClustering(Clusterer):
    """Fuzzy clusters as the metastable states of a diffusion over the items.

    Parameters
    ----------
    n_clusters : int or None
        None finds the number. A number cuts or extends the tree that the default rule finds.
    resolution : float or None
        Above 1 gives finer clusters than the default rule finds, and below 1 coarser ones.
    affinity : {"auto", "neighbors", "diffusion", "precomputed"}
        "neighbors" is a neighbour graph with per-item scales. "auto" is that graph after dropping
        noise directions, lumped when large. "diffusion" is the papers' Γ. With "precomputed", X
        holds symmetric similarities.
    selection : {"auto", "evidence", "smallest", "largest", "clearest"}
        "auto" is the default rule. The others look once at the whole spectrum, and
        take the number with the most evidence or, among those that pass both conditions, the smallest
        (2009), the largest (2003) or the one with the widest gap. "auto" is "clearest" for "diffusion",
        and "evidence" with a condition, `partial` or recursion.
    min_gap, min_certainty : float or None
        The two conditions. None is 3 and 0.68 under the papers' rules, and no condition otherwise.
    partial : bool
        Accept a clustering in which only some clusters are certain; the others' items get −1.
    max_depth : int or None
        Levels of recursion into subclusters. None goes on until nothing splits.
    max_clusters : int or None
        The most clusters, separate parts of the graph aside. None is no limit, or 40 for a named rule.
    min_cluster_size : int or None
        Separate groups of fewer items are outliers. None is n / 400, kept from 2 to 10.
    {shared settings}

    Attributes
    ----------
    {shared attributes}
    eigenvalues_ : array
        Γ's lowest, ascending.
    gap_ : float
        γₘ / γₘ₋₁ at the top level. It is infinite for separate components, and 1 for one cluster.
    certainties_ : array of shape (clusters,)
        From 0 to 1: how little each cluster shares its items with others.
    n_lp_iterations_ : int
        The linear programs that were solved for the chosen clustering.
    solutions_ : dict
        For each acceptable number of clusters: its `labels`, `memberships`, `certainties`, `gap` and
        `n_lp_iterations`. They are solved for when first asked for.
    hierarchy_ : array of shape (depths, items)
        The labels at each depth of the recursion.
    transition_matrix_ : array of shape (clusters, clusters)
        The flow between clusters. Its rows sum to 0.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> MacrostateClustering().fit(X).n_clusters_
    3
    """

    def __init__(
        self,
        *,
        n_clusters: int | None = None,
        resolution: float | None = None,
        affinity: str = "auto",
        selection: str = "auto",
        min_gap: float | None = None,
        min_certainty: float | None = None,
        partial: bool = False,
        max_depth: int | None = 1,
        max_clusters: int | None = None,
        min_cluster_size: int | None = None,
        n_neighbors: int | None = None,
        neighbor_search: str = "auto",
        metric: str = "euclidean",
        metric_params: dict[str, Any] | None = None,
        backend: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.resolution = resolution
        self.affinity = affinity
        self.selection = selection
        self.min_gap = min_gap
        self.min_certainty = min_certainty
        self.partial = partial
        self.max_depth = max_depth
        self.max_clusters = max_clusters
        self.min_cluster_size = min_cluster_size
        self.n_neighbors = n_neighbors
        self.neighbor_search = neighbor_search
        self.metric = metric
        self.metric_params = metric_params
        self.backend = backend
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            NumPy's or CuPy's. With a precomputed metric or affinity it is (items, items).
        y : None
            Ignored.
        sample_weight : array of shape (items,) or None
            An item of weight w counts as w copies. Items of weight 0 are left out, and then predicted.

        Returns
        -------
        self

        Examples
        --------
        >>> MacrostateClustering().fit([[0], [1], [2], [50], [51], [52]], sample_weight=[1] * 6).n_clusters_
        2
        """
        return self._fit(X, sample_weight)

    def check_settings(self) -> None:
        super().check_settings()
        settings.resolution(self.resolution, self.n_clusters)
        settings.one_of("affinity", self.affinity, ("auto", "neighbors", "diffusion", "precomputed"))
        settings.one_of("selection", self.selection, ("auto", "evidence", "smallest", "largest", "clearest"))
        settings.one_of("partial", self.partial, (False, True))
        settings.number("min_gap", self.min_gap, 1, optional=True)
        settings.number("min_certainty", self.min_certainty, 0, 1, optional=True)
        settings.whole("max_depth", self.max_depth, 1, optional=True)
        settings.whole("max_clusters", self.max_clusters, 2, optional=True)
        settings.whole("min_cluster_size", self.min_cluster_size, 1, optional=True)
        if self.n_clusters is not None and self.max_depth != 1:
            raise InputError("n_clusters fixes the number of clusters, so max_depth must be 1.")
        which = "affinity='diffusion', selection, min_gap, min_certainty, partial or max_depth"
        settings.needs_default_rule(self.resolution, self.follows_default_rule, which)

    @property
    def follows_default_rule(self) -> bool:
        conditions = (self.min_gap, self.min_certainty, self.partial, self.max_depth)
        if self.affinity == "neighbors" and self.n_clusters:
            return False  # a graph and a number that are both named leave only the papers' steps
        return (
            self.selection == "auto" and self.affinity != "diffusion" and conditions == (None, None, False, 1)
        )

    def _acceptance(self) -> Acceptance:
        selection, gap, certainty = self.selection, PAPERS_GAP, PAPERS_CERTAINTY
        if selection == "auto":
            selection = "clearest" if self.affinity == "diffusion" else "evidence"
        if selection == "evidence":
            gap, certainty = 0.0, PAPERS_CERTAINTY if self.partial else 0.0
        return Acceptance(
            selection,
            gap if self.min_gap is None else self.min_gap,
            certainty if self.min_certainty is None else self.min_certainty,
            self.partial,
            EvidenceBar(),
        )

    @property
    def _drops_noise(self) -> bool:
        return self.affinity == "auto"

    def _method(self, seed: int, **given: Any) -> Method | NamedRule:
        if self.follows_default_rule:
            return Method(by_slow_modes, refine_macrostates, self._by_named_rule)
        return self._by_named_rule

    def _by_named_rule(self, run: Run, embedding: Embedding) -> Clustering:
        chosen = MacrostateSettings(
            "auto" if self._from_correlations else self.affinity,
            self.n_neighbors,
            self.neighbor_search,
            self.n_clusters,
            self.max_clusters or MOST_CLUSTERS,
            self.min_cluster_size or smallest_part(len(embedding)),
            self._acceptance(),
        )
        return by_named_rule(run, embedding, chosen, self.max_depth)

    def _publish_details(self, found: Look) -> None:
        details, embedding, order = found.details, found.embedding, found.order
        if details is None:
            apart = Coupling(np.eye(len(embedding)), np.zeros((len(embedding),) * 2))
            details = Macrostates(
                apart, 0, [], Deferred.known(SlowRates(np.zeros(1), 1.0)), Deferred.known({})
            )
        self._coupling = Coupling(*(table[np.ix_(order, order)] for table in details.coupling))
        self.certainties_ = self._coupling.certainties(np.eye(len(order)))
        self.transition_matrix_, self.n_lp_iterations_ = self._coupling.transitions, details.n_programs
        self.hierarchy_ = np.array(
            [*(renumbered(embedding.spread(labels)) for labels in details.depths[:-1]), self.labels_]
        )
        self._spectrum, self._solutions, self._rows = (
            details.spectrum,
            details.solutions,
            embedding.without_input(),
        )

    @property
    def eigenvalues_(self) -> Host:
        return self._now(self._spectrum).rates

    @property
    def gap_(self) -> float:
        return self._now(self._spectrum).gap

    @property
    def solutions_(self) -> dict[int, Solution]:
        if self._solutions is not None:
            return {count: _on_rows(self._rows, found) for count, found in self._now(self._solutions).items()}
        coarser = [labels for labels in self.levels_ if labels.max() < self.n_clusters_]
        return {int(labels.max()) + 1: self._union(labels) for labels in coarser}

    def _union(self, labels: Host) -> Solution:
        """Return the solution for a level whose clusters are unions of the chosen ones."""
        inside, count, gaps = labels >= 0, labels.max() + 1, gap_ratios(self.eigenvalues_)
        unions = np.zeros((self.n_clusters_, count))
        unions[self.labels_[inside], labels[inside]] = 1
        gap = float(gaps[count]) if 1 < count < len(gaps) else 1.0
        return Solution(
            labels, self.memberships_ @ unions, self._coupling.certainties(unions), gap, self.n_lp_iterations_
        )


def _on_rows(embedding: Embedding, solution: Solution) -> Solution:
    labels = embedding.spread(solution.labels)
    order = size_order(labels)
    memberships = embedding.spread(np.take(solution.memberships, order, axis=1), 0)
    return solution._replace(
        labels=renumbered(labels, order), memberships=memberships, certainties=solution.certainties[order]
    )
