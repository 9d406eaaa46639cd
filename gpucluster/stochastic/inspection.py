"""The questions that a fitted stochastic model can answer from its consensus."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import settings
from gpucluster.estimator.base import Clusterer
from gpucluster.graph.partitions import renumbered
from gpucluster.stochastic import diagnostics, iteration, labelings
from gpucluster.stochastic.records import Walk
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory


class Inspection(Clusterer):
    @property
    def _walk(self) -> Walk:
        return self._tree.details

    def _checked_rows(self, name: str, items: Any) -> Host:
        check_is_fitted(self, "labels_")
        numbers = np.arange(len(self._walk.places)) if items is None else np.asarray(items)
        if numbers.dtype == bool and numbers.shape == self._walk.places.shape:
            numbers = np.flatnonzero(numbers)
        if numbers.dtype.kind not in "iu" or (
            numbers.size and not 0 <= numbers.min() <= numbers.max() < len(self._walk.places)
        ):
            raise InputError(f"{name} must be row numbers from 0 to {len(self._walk.places) - 1}.")
        return numbers

    def custom_cluster(self, item: int, min_size: int, max_size: int) -> Host:
        """Find a cluster of a chosen size around one item.

        Parameters
        ----------
        item : int
            Its row.
        min_size, max_size : int
            The bounds on the cluster's size.

        Returns
        -------
        array of shape (members,)
            Their rows: the item itself first, then in order of closeness.

        Examples
        --------
        >>> from gpucluster import StochasticClustering
        >>> model = StochasticClustering(affinity="labelings").fit([[0, 0], [0, 0], [0, 1], [1, 2], [1, 2]])
        >>> model.custom_cluster(3, 2, 2).tolist()
        [3, 4]
        """
        row = self._checked_rows("item", item)
        if self._walk.places[row] < 0:
            raise InputError(f"Item {item} is an outlier or unusable, so it has no cluster.")
        settings.whole("min_size", min_size, 1, (self._walk.places >= 0).sum())
        settings.whole("max_size", max_size, min_size)
        arguments = (
            self._walk.consensus,
            item,
            max(2, self.n_clusters_),
            (min_size, max_size),
            self._walk.places,
        )
        return self._later_run().stage("custom cluster", iteration.custom_cluster, *arguments)

    def consensus_block(self, rows: Any = None, columns: Any = None, *, scaled: bool = False) -> Host:
        """Return a dense block of the consensus.

        Parameters
        ----------
        rows, columns : sequence of int, mask or None
            `rows` defaults to all, and `columns` to `rows`.
        scaled : bool
            Take the doubly stochastic P in place of the counts S.

        Returns
        -------
        array of shape (rows, columns)

        Examples
        --------
        >>> from gpucluster import StochasticClustering
        >>> model = StochasticClustering(affinity="labelings").fit([[0, 0], [0, 0], [0, 1], [1, 2], [1, 2]])
        >>> model.consensus_block([0], [1, 2, 3]).tolist()
        [[2.0, 1.0, 0.0]]
        """
        first = self._checked_rows("rows", rows).ravel()
        second = self._checked_rows("columns", rows if columns is None else columns).ravel()
        require_memory(
            32 * len(first) * len(second), "This block of the consensus", "Ask for fewer rows and columns."
        )
        return self._walk.block(first, second, scaled=scaled)

    def uncoupling(self, labels: Any = None, *, scaled: bool = False) -> float:
        """Return the share of the consensus that lies between clusters.

        Parameters
        ----------
        labels : array of shape (items,) or None
            None is `labels_`.
        scaled : bool
            Take the doubly stochastic P in place of the counts S.

        Returns
        -------
        float

        Examples
        --------
        >>> from gpucluster import StochasticClustering
        >>> model = StochasticClustering(affinity="labelings").fit([[0, 0], [0, 0], [0, 1], [1, 2], [1, 2]])
        >>> round(model.uncoupling([0, 0, 0, 1, 1]), 9)
        0.0
        """
        check_is_fitted(self, "labels_")
        given = self.labels_ if labels is None else labels
        if np.shape(given) != self.labels_.shape:
            raise InputError(f"labels must have one entry for each of the {len(self.labels_)} items.")
        table = labelings.as_table(np.asarray(given)[:, None])
        codes = self._gathered(labelings.encoded(table, labelings.codebooks(table))[:, 0])
        return self._later_run().stage(
            "uncoupling", diagnostics.uncoupling, self._walk.consensus, renumbered(codes), scaled
        )

    def stochastic_complement(self, cluster: int) -> Host:
        """Return the walk as it is seen from one cluster's distinct items, a doubly stochastic matrix.

        Parameters
        ----------
        cluster : int

        Returns
        -------
        array of shape (members, members)

        Examples
        --------
        >>> from gpucluster import StochasticClustering
        >>> model = StochasticClustering(affinity="labelings").fit([[0, 0], [0, 0], [0, 1], [1, 2], [1, 2]])
        >>> bool(abs(model.stochastic_complement(0).sum(axis=1) - 1).max() < 1e-6)
        True
        """
        check_is_fitted(self, "labels_")
        settings.whole("cluster", cluster, 0, self.n_clusters_ - 1)
        return diagnostics.stochastic_complement(
            self._walk.consensus, self._gathered(self.labels_) == cluster
        )

    def _gathered(self, labels: Host) -> Host:
        gathered = np.full(len(self._walk.consensus) + 1, -1)
        gathered[self._walk.places] = labels
        return gathered[:-1]
