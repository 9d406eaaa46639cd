"""The stochastic consensus estimator."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import settings
from gpucluster.estimator.docstrings import with_shared_docs
from gpucluster.estimator.matrices import plain_matrix
from gpucluster.estimator.prediction import Predictor
from gpucluster.graph.partitions import spread_to_rows, stability_of
from gpucluster.stochastic import labelings
from gpucluster.stochastic.inspection import Inspection
from gpucluster.stochastic.method import StochasticMethod
from gpucluster.stochastic.records import Walk
from gpucluster.structure.embedding import Embedding
from gpucluster_backends.arrays import Anywhere, Host, fetch
from gpucluster_backends.errors import InputError


@with_shared_docs
class StochasticClustering(StochasticMethod, Inspection):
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
        separate parts of S stay whole unless the eigengap inside them is clear.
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

    Notes
    -----
    S is never formed: with H the items × clusters indicator of all runs, S = HHᵀ. Copies of an item count
    once, and one that no run joins to another gets −1. Under "auto", no run crosses a bottleneck.
    `memberships_` are the chances that one step of P leads from an item into each cluster.

    k-means starts from k-means++, and ends when a step moves at most 0.2% of the items. Sparse input runs on
    50 principal components, and precomputed distances on their classical scaling. NMF takes the values as
    given, and ends when its labels have held for 40 iterations. With `item_share` below 1, those two learn
    from a sample and label every item. Other clusterers run on the host, and leave the rest out.

    Where we depart from the thesis:

    - A block of k + 6 start vectors is iterated, and items are split by its k − 1 slowest combinations, since
      one vector can put two clusters at one level. `n_vectors=1` keeps the thesis's cut and rule of repeats.
    - Scaling is d ← d / √(d ∘ Sd). The alternating form is slow when S is reducible, which is normal.
    - x loses its mean and is rescaled at every step, or its differences would sink below rounding.
    - Shared neighbours are the intersection of two lists, where section 6.2 writes the union.
    - A custom cluster that no cut produces is cut from the first step's order, so that it has the size that
      was asked for.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> StochasticClustering().fit(X).n_clusters_
    3
    """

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

    def _check_given(self, n_items: int, start: Any = None, **given: Any) -> dict[str, Any]:
        if start is None:
            return {"start": None}
        settings.needs_default_rule(self.resolution, False, "start_vector")
        start = settings.per_item("start_vector", fetch(start), n_items)
        if np.ptp(start) == 0:
            raise InputError(
                "A uniform start_vector never changes, so it shows no clusters. Vary its entries."
            )
        return {"start": start}

    def _check_new(self, X: Any) -> Anywhere:
        if self.affinity != "labelings":
            return super()._check_new(X)
        check_is_fitted(self, "labels_")
        return labelings.encoded(labelings.as_table(plain_matrix(X)), self._codebooks)

    def _predictor_for(self, embedding: Embedding) -> Predictor:
        if self.affinity == "labelings":
            return labelings.ByLabels(embedding.values)
        return super()._predictor_for(embedding)

    def _read_details(self) -> None:
        walk = self._walk
        if self.affinity == "labelings":
            self.n_features_in_ = len(self._codebooks)
        self.stability_ = stability_of(self.labels_, self._tree.resamples)
        self.labelings_ = spread_to_rows(walk.labelings.T, self._tree.placed.places)
        self.trajectory_ = spread_to_rows(walk.trajectory.T, walk.places, 0).T
        self.item_consensus_ = spread_to_rows(walk.agreement, walk.places, np.nan)
        inside = self.labels_ >= 0
        sizes = np.bincount(self.labels_[inside])
        self.cluster_consensus_ = np.bincount(self.labels_[inside], self.item_consensus_[inside]) / sizes

    def _former_details(self, state: dict[str, Any]) -> Walk:
        read = np.empty(0)  # what has become attributes already is not needed again
        return Walk(state["_consensus"], state["_places"], read, state["_eigenvalues"], read, read)

    @property
    def eigenvalues_(self) -> Host:
        return self._walk.eigenvalues.get(self._later_run)
