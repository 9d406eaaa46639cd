"""The stochastic consensus estimator."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from gpucluster.estimator import settings
from gpucluster.estimator.docstrings import with_shared_docs
from gpucluster.estimator.matrices import plain_matrix
from gpucluster.estimator.prediction import Predictor
from gpucluster.execution.deferred import Deferred
from gpucluster.graph.metrics import ON_A_SPHERE
from gpucluster.graph.partitions import stability_of
from gpucluster.stochastic import labelings
from gpucluster.stochastic.clustering import by_perron_cluster
from gpucluster.stochastic.consensus import Consensus
from gpucluster.stochastic.defaults import refine_by_consensus
from gpucluster.stochastic.ensembles import Ensemble
from gpucluster.stochastic.inspection import Inspection
from gpucluster.stochastic.iteration import N_REPEATS
from gpucluster.stochastic.nmf import LOSSES
from gpucluster.stochastic.records import StochasticSettings, Walk
from gpucluster.structure.division import by_slow_modes
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import Look, Method, NamedRule
from gpucluster_backends.arrays import Anywhere, Host, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings


@with_shared_docs
class StochasticClustering(Inspection):
    """The consensus of many clusterings, read from a random walk on it. Memory is linear in the items.

    Parameters
    ----------
    n_clusters : int or None
        None finds the number. A number cuts or extends the tree that the default rule finds.
    resolution : float or None
        Above 1 gives finer clusters than the default rule finds, and below 1 coarser ones.
    affinity : {"consensus", "shared_neighbors", "labelings", "precomputed"}
        With "labelings", X is items × runs of any label type, with None, NaN or −1 where a run
        left an item out. With "precomputed", X is S.
    ensemble : "auto", "kmeans", "nmf", or a list of scikit-learn clusterers
        "auto" is 12 whole looks at resamples, each with its own components and graph. k-means runs join
        them if `k_values` or `n_runs` is given. With `n_clusters` it is k-means runs and graph partitions.
        "kmeans" is spherical under the cosine and correlation metrics.
    k_values : sequence of int or None
        None is 2 to √n, at most 20 (NMF: 5); clusterers then keep their own `n_clusters`.
    n_runs : int or None
        Runs for each k. None makes about 95 in all (285 below 300 items; NMF: 60; clusterers: 5 each).
    item_share, feature_share : float or None
        The share that each run learns from. None is four fifths for a look, and else all.
    nmf_loss : {"frobenius", "kullback_leibler"}
        What the NMF runs minimise.
    max_run_steps : int
        The most iterations of one k-means or NMF run.
    selection : {"auto", "gap"}
        "gap" is the thesis's rule. "auto" is the default rule for the ensemble "auto",
        and takes that rule's count for "kmeans" with many k. Otherwise it is "gap", except that
        separate parts of S stay whole unless the gap inside them is clear.
    max_clusters : int or None
        None is no limit under the default rule, and else 40.
    n_vectors : int or None
        Start vectors. None is k + 6, and 1 is the thesis's algorithm.
    n_repeats : int
        Steps for which the partition must stay the same.
    {shared settings}

    Attributes
    ----------
    {shared attributes}
    stability_ : array of shape (clusters,)
        The mean best Jaccard overlap with the resamples' clusters. NaN without resamples.
    eigenvalues_ : array
        P's largest, descending.
    labelings_ : array of shape (items, runs)
        The ensemble. It has no columns if there was none.
    trajectory_ : array of shape (steps + 1, items)
        A single vector at every step. It has no rows for a block of vectors.
    item_consensus_ : array of shape (items,)
        The mean share of runs that join an item to the others of its cluster.
    cluster_consensus_ : array of shape (clusters,)
        Its mean in each cluster.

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
        resolution: float | None = None,
        affinity: str = "consensus",
        ensemble: Any = "auto",
        k_values: Any = None,
        n_runs: int | None = None,
        item_share: float | None = None,
        feature_share: float | None = None,
        nmf_loss: str = "frobenius",
        max_run_steps: int = 200,
        selection: str = "auto",
        max_clusters: int | None = None,
        n_vectors: int | None = None,
        n_repeats: int = N_REPEATS,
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
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            NumPy's or CuPy's. With a precomputed metric or affinity it is (items, items).
        y : None
            Ignored.
        start_vector : array of shape (items,) or None
            Iterate this vector alone, as the thesis does, in place of a random block.

        Returns
        -------
        self

        Examples
        --------
        >>> votes = [["a", 1], ["a", 1], ["a", None], ["b", 2], ["b", 2]]
        >>> StochasticClustering(affinity="labelings").fit(votes).labels_.tolist()
        [0, 0, 0, 1, 1]
        """
        return self._fit(X, start=start_vector)

    def check_settings(self) -> None:
        super().check_settings()
        settings.resolution(self.resolution, self.n_clusters)
        settings.one_of(
            "affinity", self.affinity, ("consensus", "shared_neighbors", "labelings", "precomputed")
        )
        settings.one_of("nmf_loss", self.nmf_loss, LOSSES)
        settings.one_of("selection", self.selection, ("auto", "gap"))
        for name in ("n_runs", "n_vectors"):
            settings.whole(name, getattr(self, name), 1, optional=True)
        for name in ("max_run_steps", "n_repeats"):
            settings.whole(name, getattr(self, name), 1)
        settings.whole("max_clusters", self.max_clusters, 2, optional=True)
        which = "affinity, ensemble, selection or n_vectors=1"
        settings.needs_default_rule(self.resolution, self.follows_default_rule, which)
        for name in ("item_share", "feature_share"):
            settings.number(name, getattr(self, name), 1e-3, 1, optional=True)
        if self._ensemble().kind == "nmf" and self.metric == "precomputed":
            raise InputError(
                "ensemble='nmf' factorises items × features, so the metric cannot be 'precomputed'."
            )

    def _ensemble(self) -> Ensemble:
        kind = [self.ensemble] if hasattr(self.ensemble, "fit_predict") else self.ensemble
        if not isinstance(kind, list | tuple):
            settings.one_of("ensemble, if not a list of clusterers,", kind, ("auto", "kmeans", "nmf"))
        elif not kind or not all(hasattr(member, "fit_predict") for member in kind):
            raise InputError("A list given as ensemble must hold scikit-learn clusterers, with fit_predict.")
        k_values = None if self.k_values is None else np.ravel(self.k_values).tolist()
        for k in [None] if k_values == [] else k_values or ():
            settings.whole("Each of k_values", k, 1)
        return Ensemble(
            kind,
            k_values,
            self.n_runs,
            self.max_run_steps,
            self.nmf_loss,
            self.metric in ON_A_SPHERE,
        )

    @property
    def _affinity(self) -> str:
        if self.affinity == "precomputed" and getattr(self, "_from_correlations", False):
            return "consensus"
        return self.affinity

    @property
    def _automatic(self) -> bool:
        return self._affinity == "consensus" and self._ensemble().kind == "auto"

    @property
    def follows_default_rule(self) -> bool:
        return self._automatic and self.selection == "auto" and self.n_vectors != 1

    def _checked(self, X: Any, findings: Findings, *, reset: bool) -> Anywhere:
        if self.affinity != "labelings":
            return super()._checked(X, findings, reset=reset)
        table = labelings.as_table(plain_matrix(X))
        if reset and len(table) < 2:
            raise InputError(f"There is {len(table)} sample, and at least 2 are needed.")
        if reset:
            self._codebooks, self.n_features_in_ = labelings.codebooks(table), table.shape[1]
            self._from_correlations = False
        return labelings.encoded(table, self._codebooks)

    def _checked_given(self, values: Anywhere, given: dict[str, Any]) -> dict[str, Any]:
        n_items = values.shape[0]
        if self.affinity == "consensus":
            self._ensemble().check_input(values)
        if given.get("start") is None:
            return given
        settings.needs_default_rule(self.resolution, False, "start_vector")
        start = settings.per_item("start_vector", fetch(given["start"]), n_items)
        if np.ptp(start) == 0:
            raise InputError(
                "A uniform start_vector never changes, so it shows no clusters. Vary its entries."
            )
        return {"start": start}

    @property
    def _drops_noise(self) -> bool:
        return self._automatic

    def _predictor_for(self, embedding: Embedding) -> Predictor:
        if self.affinity == "labelings":
            return labelings.ByLabels(embedding.values)
        return super()._predictor_for(embedding)

    def _method(self, seed: int, start: Host | None = None, **given: Any) -> Method | NamedRule:
        chosen = StochasticSettings(
            self._affinity,
            self._ensemble(),
            (self.item_share, self.feature_share),
            self.selection,
            self.n_clusters,
            self.max_clusters,
            self.n_vectors,
            self.n_repeats,
            self.n_neighbors,
            self.neighbor_search,
            seed,
        )
        perron = partial(by_perron_cluster, settings=chosen, start=start)
        if self.follows_default_rule and start is None:
            refine = partial(refine_by_consensus, settings=chosen, resolution=self.resolution)
            return Method(by_slow_modes, refine, perron)
        return perron

    def _publish_details(self, found: Look) -> None:
        details, embedding = found.details, found.embedding
        if details is None:
            ones, nothing = np.ones(len(embedding)), np.empty((0, len(embedding)), int)
            alone = Consensus(sparse.eye_array(len(embedding), format="csr"), True, ones)
            details = Walk(
                alone, np.arange(len(embedding)), nothing, Deferred.known(np.ones(1)), nothing, ones
            )
        walked, inside = embedding.subset(details.items), self.labels_ >= 0
        self._consensus, self._places, self._eigenvalues = (
            details.consensus,
            walked.places,
            details.eigenvalues,
        )
        self.stability_ = stability_of(self.labels_, found.resamples)
        self.labelings_ = embedding.spread(details.labelings.T)
        self.trajectory_ = walked.spread(details.trajectory.T, 0).T
        self.item_consensus_ = walked.spread(details.agreement, np.nan)
        sizes = np.bincount(self.labels_[inside])
        self.cluster_consensus_ = np.bincount(self.labels_[inside], self.item_consensus_[inside]) / sizes

    @property
    def eigenvalues_(self) -> Host:
        return self._now(self._eigenvalues)
