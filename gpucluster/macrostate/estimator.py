"""The macrostate estimator."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpucluster.estimator import settings
from gpucluster.estimator.base import Clusterer
from gpucluster.estimator.sample import Clustering, Sample
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered, size_order, smallest_part
from gpucluster.macrostate.analysis import Analysis, Plan, analyse
from gpucluster.macrostate.hierarchy import subdivide, transition_matrix
from gpucluster.macrostate.solutions import PAPERS_CERTAINTY, PAPERS_GAP, Rule, Solution
from gpucluster.structure.evidence import MOST_CLUSTERS
from gpucluster.structure.survey import Standard
from gpucluster_backends.protocol import Array


class MacrostateClustering(Clusterer):
    """Fuzzy clusters as the metastable states of a diffusion over the items.

    Parameters
    ----------
    n_clusters : int or None
        None finds the number.
    affinity : {"auto", "neighbors", "diffusion", "precomputed"}
        "neighbors" is a neighbour graph with per-item scales. "auto" is that graph after dropping
        noise directions, lumped when large. "diffusion" is the papers' Γ. With "precomputed", X
        holds symmetric similarities.
    selection : {"auto", "evidence", "smallest", "largest", "clearest"}
        How the number is chosen: by the evidence score or, among those that pass both conditions,
        as the smallest (2009), the largest (2003) or the one with the widest gap. "auto" is
        "clearest" for "diffusion", and otherwise "evidence".
    min_gap, min_certainty : float or None
        The two conditions. None is 3 and 0.68 under the papers' rules, and no condition otherwise.
    partial : bool
        Accept a clustering in which only some clusters are certain; the others' items get −1.
    max_depth : int or None
        Levels of recursion into subclusters. None goes on until nothing splits.
    max_clusters : int
        The most clusters looked for at one level.
    min_cluster_size : int or None
        Separate groups of fewer items are outliers. None is n / 400, kept from 2 to 10.
    n_neighbors, neighbor_search, metric, metric_params, backend, random_state, n_jobs, verbose
        As in docs/api.md. This method draws no random numbers.

    Attributes
    ----------
    labels_ : (items,); memberships_ : (items, n_clusters_); n_clusters_, backend_, explanation_, stages_
    eigenvalues_ : Γ's lowest, ascending
    gap_ : γ_m / γ_{m−1} at the top level; infinite for separate components, 1 for one cluster
    certainties_ : (n_clusters_,)
    n_lp_iterations_ : linear programs solved for the chosen clustering
    solutions_ : dict from each acceptable number of clusters to its labels, memberships,
        certainties, gap and n_lp_iterations
    hierarchy_ : (levels, items), the labels at each depth
    transition_matrix_ : (n_clusters_, n_clusters_)

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> MacrostateClustering().fit(X).n_clusters_
    3
    """

    _seconds_per_item = 3e-5

    def __init__(
        self,
        *,
        n_clusters: int | None = None,
        affinity: str = "auto",
        selection: str = "auto",
        min_gap: float | None = None,
        min_certainty: float | None = None,
        partial: bool = False,
        max_depth: int | None = 1,
        max_clusters: int = MOST_CLUSTERS,
        min_cluster_size: int | None = None,
        n_neighbors: int | None = None,
        neighbor_search: str = "exact",
        metric: str = "euclidean",
        metric_params: dict[str, Any] | None = None,
        backend: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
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
        """Cluster the rows of `X`. An item of weight w counts as w copies; `y` is ignored."""
        return self._fit(X, sample_weight)

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.one_of("affinity", self.affinity, ("auto", "neighbors", "diffusion", "precomputed"))
        settings.one_of("selection", self.selection, ("auto", "evidence", "smallest", "largest", "clearest"))
        settings.one_of("partial", self.partial, (False, True))
        settings.number("min_gap", self.min_gap, 1, optional=True)
        settings.number("min_certainty", self.min_certainty, 0, 1, optional=True)
        settings.whole("max_depth", self.max_depth, 1, optional=True)
        settings.whole("max_clusters", self.max_clusters, 2)
        settings.whole("min_cluster_size", self.min_cluster_size, 1, optional=True)
        if self.n_clusters is not None and self.max_depth != 1:
            raise ValueError("n_clusters fixes the number of clusters, so max_depth must be 1.")

    def _plan(self, n_items: int) -> Plan:
        selection = self.selection
        if selection == "auto":
            selection = "clearest" if self.affinity == "diffusion" else "evidence"
        papers = selection != "evidence"
        gap = PAPERS_GAP * papers if self.min_gap is None else self.min_gap
        certainty = (
            PAPERS_CERTAINTY * (papers or self.partial) if self.min_certainty is None else self.min_certainty
        )
        smallest = self.min_cluster_size or smallest_part(n_items)
        rule = Rule(selection, gap, certainty, self.partial, Standard())
        return Plan(
            self.affinity,
            self.n_neighbors,
            self.neighbor_search,
            self.n_clusters,
            self.max_clusters,
            smallest,
            rule,
        )

    def _prepare(self, run: Run, sample: Sample) -> Sample:
        if self.affinity == "precomputed":
            return sample
        sample = sample.without_lone_items(run)
        return sample.denoised(run) if self.affinity == "auto" else sample

    def _reset(self, sample: Sample) -> None:
        self.eigenvalues_, self.gap_, self.n_lp_iterations_ = np.zeros(1), 1.0, 0
        self.solutions_: dict[int, Solution] = {}
        self.hierarchy_ = np.empty((0, len(sample.places)), int)
        self.certainties_ = self.transition_matrix_ = np.empty(0)

    def _cluster(self, run: Run, sample: Sample, seed: int, **given: Any) -> Clustering:
        plan = self._plan(len(sample))
        found = analyse(run, sample, plan)
        solutions = _widened(found, len(sample))
        top = next(iter(solutions.values()))

        def split(items: Array) -> Solution:
            # That features covary across clusters says nothing about structure within one.
            inner = analyse(run, replace(sample.subset(items), covarying=False), plan)
            return next(iter(_widened(inner, len(items)).values()))

        levels, memberships = subdivide(top, self.max_depth, split)
        self.eigenvalues_, self.gap_, self.n_lp_iterations_ = found.rates, top.gap, top.n_lp_iterations
        self.solutions_ = {count: _published(sample, solutions[count]) for count in sorted(solutions)}
        self.hierarchy_ = np.array([renumbered(sample.spread(labels)) for labels in levels])
        kept = memberships[found.items]
        self.certainties_ = (found.chain.masses @ np.square(kept)) / (found.chain.masses @ kept)
        self.transition_matrix_ = transition_matrix(found.chain, kept)
        deeper = f" Recursion split these into {kept.shape[1]}." if len(levels) > 1 else ""
        return Clustering(levels[-1], memberships, found.choice.explanation + deeper)

    def _finish(self, sample: Sample, order: Array) -> None:
        if not len(self.hierarchy_):
            self.certainties_, self.transition_matrix_ = np.ones(len(order)), np.zeros((len(order),) * 2)
        self.certainties_ = self.certainties_[order]
        self.transition_matrix_ = self.transition_matrix_[np.ix_(order, order)]
        self.hierarchy_ = np.vstack([self.hierarchy_[:-1], self.labels_])


def _widened(found: Analysis, n_items: int) -> dict[int, Solution]:
    """Put the pruned items back into each solution, as outliers."""
    if len(found.items) == n_items:
        return found.choice.solutions
    widened = {}
    for count, solution in found.choice.solutions.items():
        labels, memberships = np.full(n_items, -1), np.zeros((n_items, solution.memberships.shape[1]))
        labels[found.items], memberships[found.items] = solution.labels, solution.memberships
        widened[count] = solution._replace(labels=labels, memberships=memberships)
    return widened


def _published(sample: Sample, solution: Solution) -> Solution:
    labels = sample.spread(solution.labels)
    order = size_order(labels)
    memberships = sample.spread(np.take(solution.memberships, order, axis=1), 0)
    return solution._replace(
        labels=renumbered(labels, order), memberships=memberships, certainties=solution.certainties[order]
    )
