"""The macrostate estimator."""

from typing import Any, Self

import numpy as np

from gpucluster.estimator.base import Clusterer
from gpucluster.estimator.docstrings import with_shared_docs
from gpucluster.graph.partitions import renumbered, size_order, spread_to_rows
from gpucluster.macrostate.clustering import Macrostates
from gpucluster.macrostate.hierarchy import Coupling
from gpucluster.macrostate.method import MacrostateMethod
from gpucluster.macrostate.solutions import Solution
from gpucluster.structure.evidence import gap_ratios
from gpucluster_backends.arrays import Host


@with_shared_docs
class MacrostateClustering(MacrostateMethod, Clusterer):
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
        (2009), the largest (2003) or the one with the widest eigengap. "auto" is "clearest" for
        "diffusion", and "evidence" with a condition, `partial` or recursion.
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

    Notes
    -----
    The rates of "neighbors" are exp(−2d² / σᵢσⱼ), with σ an item's mean neighbour distance. They are halved
    unless mutual, and divided by the squared spacing of items at the sparser end. Those of "diffusion" are
    the papers' exp(−d² / 2⟨d₀²⟩) / d², with all of the 2009 preconditioning. Their equilibrium is uniform,
    and all others go by degree. Above 5,000 items, `eigenvalues_` are those of at most 3,000 microstates, to
    three digits.

    The linear program has m² variables, so its work is bounded: 60 solves and 12,000 pivots, and beyond 12
    clusters it refines 6 neighbouring ones at a time. Whatever it has reached is feasible. "evidence" keeps
    in `solutions_` every m with at least half the best score. `partial` needs two certain clusters.

    Where we depart from the papers:

    - "clearest" decides between their two rules. The smallest m merges the 2003 paper's four Gaussians in 20
      dimensions, and the largest splits one of Ruspini's groups.
    - Clusters are sought inside components too, since two of Ruspini's four groups share one.
    - M is bounded, the program starts feasible, and each of at most 10 steps goes only as far as Φ falls and
      no cluster empties. As printed, it is usually unbounded or collapses a cluster on expression data.
    - Representatives come from Gram-Schmidt and two farthest-point passes. The printed projector holds only
      for orthogonal differences, and the farthest pair costs n².
    - The shift of shift-and-invert is below zero and relative to Γ. The printed √ε depends on the units.
    - Duplicates are merged into one weighted item, and lone far items are removed, since they would set
      ⟨d₀²⟩.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> MacrostateClustering().fit(X).n_clusters_
    3
    """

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

    @property
    def _coupling(self) -> Coupling:
        order = self._tree.order
        return Coupling(*(table[order][:, order] for table in self._tree.details.coupling))

    def _read_details(self) -> None:
        details = self._tree.details
        self.certainties_ = self._coupling.certainties(np.eye(self.n_clusters_))
        self.transition_matrix_ = self._coupling.transitions
        self.n_lp_iterations_ = details.n_programs
        above = [
            renumbered(spread_to_rows(labels, self._tree.placed.places)) for labels in details.depths[:-1]
        ]
        self.hierarchy_ = np.array([*above, self.labels_])

    def _former_details(self, state: dict[str, Any]) -> Macrostates:
        depths = list(self.hierarchy_)
        return Macrostates(
            state["_coupling"], self.n_lp_iterations_, depths, state["_spectrum"], state["_solutions"]
        )

    @property
    def eigenvalues_(self) -> Host:
        return self._tree.details.spectrum.get(self._later_run).rates

    @property
    def gap_(self) -> float:
        return self._tree.details.spectrum.get(self._later_run).gap

    @property
    def solutions_(self) -> dict[int, Solution]:
        if self._tree.details.solutions is not None:
            solutions = self._tree.details.solutions.get(self._later_run)
            return {count: _on_rows(found, self._tree.placed.places) for count, found in solutions.items()}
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


def _on_rows(solution: Solution, places: Host) -> Solution:
    labels = spread_to_rows(solution.labels, places)
    order = size_order(labels)
    memberships = spread_to_rows(np.take(solution.memberships, order, axis=1), places, 0)
    return solution._replace(
        labels=renumbered(labels, order), memberships=memberships, certainties=solution.certainties[order]
    )
