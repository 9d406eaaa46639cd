"""The stochastic consensus estimator."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from gpucluster.estimator import settings
from gpucluster.estimator.items import on_host
from gpucluster.estimator.prediction import Predictor, led_by
from gpucluster.estimator.sample import Clustering, Sample, whole_sample
from gpucluster.execution.run import Run
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.weights import neighbor_graph
from gpucluster.stochastic import diagnostics, iteration, labelings
from gpucluster.stochastic.consensus import (
    Consensus,
    balance,
    indicator_of_neighbors,
    indicator_of_runs,
    linked_items,
)
from gpucluster.stochastic.ensembles import Ensemble, graph_labelings, labelings_of, within_parts
from gpucluster.stochastic.inspection import Inspection
from gpucluster.stochastic.members import Draws
from gpucluster.stochastic.nmf import LOSSES
from gpucluster.stochastic.perron import Count, leading_eigenvalues, perron_cluster
from gpucluster.structure.evidence import MOST_CLUSTERS
from gpucluster.structure.survey import Standard, Structure, best_splits, structure_in
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Array

_SHARED_NEIGHBORS = 20
_UNSURE_SHARES = (0.8, 0.7)
"""Of items and of components, when the components come from fewer items than there are features."""


class StochasticClustering(Inspection):
    """The consensus of many clusterings, read from a random walk on it. Memory is linear in the items.

    Parameters
    ----------
    n_clusters : int or None
        None finds the number.
    affinity : {"consensus", "shared_neighbors", "labelings", "precomputed"}
        With "labelings", X is items × runs of any label type, with None, NaN or −1 where a run
        left an item out. With "precomputed", X is S.
    ensemble : "auto", "kmeans", "nmf", or a list of scikit-learn clusterers
        "auto" drops noise directions, runs k-means, and adds a third as many partitions of the
        neighbour graph. "kmeans" is spherical under the cosine and correlation metrics.
    k_values : sequence of int or None
        None is 2 to √n, at most 20 (NMF: 5); clusterers then keep their own `n_clusters`.
    n_runs : int or None
        Runs for each k. None makes about 95 in all (285 below 300 items; NMF: 60; clusterers: 5 each).
    item_share, feature_share : float or None
        The share that each run learns from. None is all, but see docs/stochastic.md for "auto".
    nmf_loss : {"frobenius", "kullback_leibler"}
    max_run_steps : int
        The most iterations of one k-means or NMF run.
    selection : {"auto", "gap"}
        "gap" is the thesis's rule. "auto" is the same unless `ensemble` is "auto" or `k_values`
        holds many k: then it tests for structure, and weighs each gap by its k.
    max_clusters : int
    n_vectors : int or None
        Start vectors. None is k + 6, and 1 is the thesis's algorithm.
    n_repeats : int
        Steps for which the partition must stay the same.
    n_neighbors, neighbor_search, metric, metric_params, backend, random_state, n_jobs, verbose
        As in docs/api.md.

    Attributes
    ----------
    labels_ : (items,); memberships_ : (items, n_clusters_); n_clusters_, backend_, explanation_, stages_
    eigenvalues_ : P's largest, descending
    labelings_ : (items, runs), the ensemble; no columns if there was none
    trajectory_ : (steps + 1, items) for a single vector; no rows for a block
    item_consensus_ : (items,), the mean share of runs that join an item to the others of its cluster
    cluster_consensus_ : (n_clusters_,), its mean in each cluster

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> StochasticClustering().fit(X).n_clusters_
    3
    """

    def __init__(
        self,
        *,
        n_clusters: int | None = None,
        affinity: str = "consensus",
        ensemble: Any = "auto",
        k_values: Any = None,
        n_runs: int | None = None,
        item_share: float | None = None,
        feature_share: float | None = None,
        nmf_loss: str = "frobenius",
        max_run_steps: int = 200,
        selection: str = "auto",
        max_clusters: int = MOST_CLUSTERS,
        n_vectors: int | None = None,
        n_repeats: int = 5,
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
        self.ensemble = ensemble
        self.k_values = k_values
        self.n_runs = n_runs
        self.item_share = item_share
        self.feature_share = feature_share
        self.nmf_loss = nmf_loss
        self.max_run_steps = max_run_steps
        self.selection = selection
        self.max_clusters = max_clusters
        self.n_vectors = n_vectors
        self.n_repeats = n_repeats
        self.n_neighbors = n_neighbors
        self.neighbor_search = neighbor_search
        self.metric = metric
        self.metric_params = metric_params
        self.backend = backend
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: None = None, start_vector: Any = None) -> Self:
        """Cluster the rows of `X`; `y` is ignored. A `start_vector` is iterated alone, as given."""
        return self._fit(X, start=start_vector)

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.one_of(
            "affinity", self.affinity, ("consensus", "shared_neighbors", "labelings", "precomputed")
        )
        settings.one_of("nmf_loss", self.nmf_loss, LOSSES)
        settings.one_of("selection", self.selection, ("auto", "gap"))
        for name in ("n_runs", "n_vectors"):
            settings.whole(name, getattr(self, name), 1, optional=True)
        for name, least in (("max_run_steps", 1), ("n_repeats", 1), ("max_clusters", 2)):
            settings.whole(name, getattr(self, name), least)
        for name in ("item_share", "feature_share"):
            settings.number(name, getattr(self, name), 1e-3, 1, optional=True)
        if self._ensemble().kind == "nmf" and self.metric == "precomputed":
            raise ValueError(
                "ensemble='nmf' factorises items × features, so the metric cannot be 'precomputed'."
            )

    def _ensemble(self) -> Ensemble:
        kind = [self.ensemble] if hasattr(self.ensemble, "fit_predict") else self.ensemble
        if not isinstance(kind, list | tuple):
            settings.one_of("ensemble, if not a list of clusterers,", kind, ("auto", "kmeans", "nmf"))
        elif not kind or not all(hasattr(member, "fit_predict") for member in kind):
            raise ValueError("A list given as ensemble must hold scikit-learn clusterers, with fit_predict.")
        k_values = None if self.k_values is None else np.ravel(self.k_values).tolist()
        for k in [None] if k_values == [] else k_values or ():
            settings.whole("Each of k_values", k, 1)
        return Ensemble(
            kind,
            k_values,
            self.n_runs,
            self.max_run_steps,
            self.nmf_loss,
            self.metric in ("cosine", "correlation"),
        )

    @property
    def _automatic(self) -> bool:
        return self.affinity == "consensus" and isinstance(self.ensemble, str) and self.ensemble == "auto"

    def _checked(self, X: Any, *, reset: bool) -> Array:
        if self.affinity == "labelings":
            table = labelings.as_table(X)
            if reset and len(table) < 2:
                raise ValueError(f"There is {len(table)} sample, and at least 2 are needed.")
            if reset:
                self._codebooks, self.n_features_in_ = labelings.codebooks(table), table.shape[1]
            return labelings.encoded(table, self._codebooks)
        values = super()._checked(X, reset=reset)
        if reset and self.affinity == "consensus" and self._ensemble().kind == "nmf" and values.min() < 0:
            raise ValueError(
                "Negative values in data: NMF needs non-negative data, and the lowest value is "
                f"{values.min():g}. "
                "Give raw or log(1 + x) values without centring, subtract the minimum, or use "
                "ensemble='kmeans'."
            )
        return values

    def _checked_given(self, n_items: int, given: dict[str, Any]) -> dict[str, Any]:
        if self.affinity == "consensus":
            k_values = self._ensemble().k_values or [2]
            if max(k_values) > n_items:
                raise ValueError(
                    f"k_values goes up to {max(k_values)}, more than the {n_items} items. Lower it."
                )
            n_runs = max(95, len(k_values) * (self.n_runs or 1))
            require_memory(
                28 * n_items * n_runs, f"An ensemble of {n_runs} runs", "Lower n_runs or give fewer k_values."
            )
        if given["start"] is None:
            return given
        start = settings.per_item("start_vector", on_host(given["start"]), n_items)
        if np.ptp(start) == 0:
            raise ValueError(
                "A uniform start_vector never changes, so it shows no clusters. Vary its entries."
            )
        return {"start": start}

    def _sample(self, values: Array, weights: Array | None) -> Sample:
        return (
            whole_sample(values, pairwise=False)
            if self.affinity == "labelings"
            else super()._sample(values, weights)
        )

    def _predictor_for(self, sample: Sample) -> Predictor:
        return (
            labelings.ByLabels(sample.values)
            if self.affinity == "labelings"
            else super()._predictor_for(sample)
        )

    def _prepare(self, run: Run, sample: Sample) -> Sample:
        if self.affinity in ("labelings", "precomputed"):
            return sample
        sample = sample.without_lone_items(run)
        return sample.denoised(run) if self._automatic else sample

    def _reset(self, sample: Sample) -> None:
        n_items = len(sample.places)
        self.eigenvalues_, self.trajectory_ = np.ones(1), np.empty((0, n_items))
        self.labelings_, self.item_consensus_ = np.empty((n_items, 0), int), np.ones(n_items)
        self._consensus = Consensus(sparse.eye_array(len(sample), format="csr"), True, np.ones(len(sample)))
        self._places = sample.places

    def _cluster(self, run: Run, sample: Sample, seed: int, **given: Any) -> Clustering:
        whole, structure = self._build(run, sample, seed)
        linked = linked_items(run, whole, self.n_clusters or 2)
        part, consensus = sample.subset(linked), whole.subset(linked)
        consensus = consensus.balanced_by(*run.saved_stage("scaling", balance, consensus))
        self.eigenvalues_ = self._spectrum(run, consensus, structure)
        count, explanation = self._count(structure)
        start = None if given["start"] is None else np.bincount(part.places + 1, given["start"])[1:]
        found, trajectory = self._iterate(run, consensus, count, seed, start)
        fit = run.stage("memberships", diagnostics.agreement, consensus, found)
        self._consensus, self._places = consensus, part.places
        self.trajectory_ = part.spread(trajectory.T, 0).T
        self.item_consensus_ = part.spread(fit.by_item, np.nan)
        labels, votes = np.full(len(sample), -1), np.zeros((len(sample), fit.arrivals.shape[1]))
        labels[linked], votes[linked] = found, fit.arrivals
        return Clustering(labels, led_by(votes, labels), explanation)

    def _spectrum(self, run: Run, consensus: Consensus, structure: Structure | None) -> Array:
        most = max(self.n_clusters or 0, min(self.max_clusters, max(10, len(consensus) // 4)))
        if self._automatic and structure and structure.n_parts > most and not self.n_clusters:
            return np.ones(structure.n_parts)  # one for each part, and no need to look further
        return run.saved_stage("spectrum", leading_eigenvalues, consensus, most + 1)[0]

    def _build(self, run: Run, sample: Sample, seed: int) -> tuple[Consensus, Structure | None]:
        """Return S and, where the rule for k needs it, the verdict on structure."""
        if self.affinity == "precomputed":
            return Consensus((sample.values + sample.values.T) / 2, False), None
        if self.affinity == "shared_neighbors":
            count = self.n_neighbors or min(_SHARED_NEIGHBORS, max(1, len(sample) // 4))
            return Consensus(
                indicator_of_neighbors(nearest_neighbors(run, sample.space, count, self.neighbor_search)),
                True,
            ), None
        runs, structure = sample.values.T, None
        if self.affinity == "consensus":
            runs, structure = self._run_ensemble(run, sample, seed)
        self.labelings_ = sample.spread(runs.T)
        return Consensus(indicator_of_runs(runs), True), structure

    def _run_ensemble(self, run: Run, sample: Sample, seed: int) -> tuple[Array, Structure | None]:
        ensemble = self._ensemble()
        unsure = sample.projection is not None and len(sample) < sample.values.shape[1]
        item_share, feature_share = _UNSURE_SHARES if unsure else (1.0, 1.0)
        runs = labelings_of(
            run,
            sample,
            ensemble,
            Draws(seed, self.item_share or item_share, self.feature_share or feature_share),
        )
        if self._automatic:
            graph = neighbor_graph(run, sample.space, self.n_neighbors, self.neighbor_search)
            splits = best_splits(run, graph, Standard.of(sample.space, sample.covarying), self.max_clusters)
            if splits.ranked:
                runs = np.vstack([runs, graph_labelings(splits.ranked, len(runs) // 3)])
            if self.n_clusters is None or self.n_clusters > splits.parts.max():
                runs = within_parts(runs, splits.parts)
            return runs, splits.structure
        if (
            ensemble.kind == "kmeans"
            and len(ensemble.k_values or range(9)) > 8
            and self.selection == "auto"
            and not self.n_clusters
        ):
            signal = sample.denoised(run)
            return runs, structure_in(run, signal.space, signal.covarying)
        return runs, None

    def _count(self, structure: Structure | None) -> Count:
        if self.n_clusters:
            return Count(self.n_clusters, f"{self.n_clusters} clusters, as asked.")
        if structure is None or self.selection == "gap":
            return perron_cluster(self.eigenvalues_)
        best = perron_cluster(self.eigenvalues_, weighted=True)
        return best if structure.present else Count(1, structure.refusal(best.n_clusters))

    def _iterate(
        self, run: Run, consensus: Consensus, count: int, seed: int, start: Array | None
    ) -> iteration.Settled:
        n_items = len(consensus)
        if start is None and count == 1:
            return iteration.Settled(np.zeros(n_items, int), np.empty((0, n_items)))
        if start is None:
            width = (
                1 if self.n_vectors == 1 else max(count, self.n_vectors or count + iteration.SPARE_VECTORS)
            )
            start = np.random.default_rng(seed).random((n_items, width))
            start = (start / start.sum(axis=0)).squeeze(axis=1 if width == 1 else ())
        follow = iteration.follow_vector if start.ndim == 1 else iteration.follow_block
        return iteration.Settled(
            *run.saved_stage("iteration", follow, consensus, start, count, self.n_repeats)
        )

    def _finish(self, sample: Sample, order: Array) -> None:
        inside = self.labels_ >= 0
        self.cluster_consensus_ = np.bincount(
            self.labels_[inside], self.item_consensus_[inside]
        ) / np.bincount(self.labels_[inside])
