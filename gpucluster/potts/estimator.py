"""The Potts estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.metaestimators import available_if

from gpucluster.estimator import settings
from gpucluster.estimator.base import Clusterer
from gpucluster.estimator.docstrings import with_shared_docs
from gpucluster.estimator.prediction import ByDistance
from gpucluster.execution.deferred import Deferred
from gpucluster.potts.magnet import Magnet
from gpucluster.potts.method import PottsMethod
from gpucluster_backends.arrays import Host, fetch
from gpucluster_backends.errors import InputError


def _measured(name: str) -> Any:
    """Return a property for one of the scan's measurements."""
    return property(lambda self: getattr(self._scanned(), name))


@with_shared_docs
class PottsClustering(PottsMethod, Clusterer):
    """Clusters as the domains of aligned spins in a Potts magnet on the items.

    The default rule needs no scan over temperatures. Unless `temperatures`, `n_sweeps` or `n_chains` is
    given, the scan runs when one of its attributes is first asked for.

    Parameters
    ----------
    n_clusters : int or None
        None finds the number. A number cuts or extends the tree that the default rule finds.
    resolution : float or None
        Above 1 gives finer clusters than the default rule finds, and below 1 coarser ones.
    affinity : {"auto", "gaussian", "shared_neighbors", "coexpression", "precomputed"}
        "auto" drops noise directions and couples by shared neighbours and density; with any
        bandwidth but "adaptive" it is "gaussian", and for "leaves" it is "coexpression", which looks for
        small modules and gives the background −1. With "precomputed", X holds the couplings.
    mutual : bool
        Couple only the items that list each other.
    bandwidth : {"adaptive", "constant", "inverse_chi2", "normal", "laplace"} or float
        The Gaussian kernel's width. The last three names are priors under which it is sampled.
    n_states : int
        q, from 2 to 256.
    temperatures : None, int or sequence of floats
        The temperatures, or how many to choose (None is 26, and 40 for modules).
    n_sweeps : int or None
        For each chain; the first half is burn-in. None is 200, and up to 1000 on a small graph.
    n_chains : int
        Chains at each temperature, with ordered and random starts in turn.
    sampler : {"swendsen_wang", "wolff", "penalized_wolff"}
        Which bond clusters get a new spin in a sweep: all, a seeded half, or those under `penalty`.
    penalty : float or None
        For "penalized_wolff", the cost of each pair of non-neighbours that share a spin. None
        is the mean coupling divided by the number of items.
    selection : {"auto", "leaves", "lifetime", "stability", "peak"}
        "auto" anneals the penalised magnet under the default rule. The others choose
        from the temperature scan, and "peak" is the paper's rule. With another graph, sampler or
        `n_states`, a list of temperatures, or known labels, "auto" is "lifetime" after a test for structure.
        "leaves" finds small modules, with −1 for the background.
    min_cluster_size : int or None
        Smaller clusters are merged into their neighbours. In a scan, None is n / 64, kept from 5 to 4√n;
        for modules it is 4.
    {shared settings}

    Attributes
    ----------
    {shared attributes}
    temperatures_ : array of shape (temperatures,)
        Those of the scan, ascending.
    temperature_ : float
        The one chosen, or the one whose partition is most like `labels_`.
    labels_by_temperature_ : array of shape (temperatures, items)
        The partition at each.
    correlations_ : sparse matrix of shape (items, items)
        The chance that the ends of each edge have one spin, at `temperature_`.
    couplings_ : sparse matrix of shape (items, items)
        How strongly each pair of neighbours is tied.
    susceptibility_ : array of shape (temperatures,)
        It peaks where clusters come apart.
    cluster_sizes_ : array of shape (temperatures, 20)
        The largest clusters, before small ones are merged.
    size_variances_ : array of shape (temperatures, 6)
        Over the sweeps, for the six largest bond clusters.
    bandwidths_ : array of shape (items,)
        The width of each item's kernel.

    Notes
    -----
    A group holds together while its couplings outweigh the temperature, so they decide what counts as a
    cluster. Most use the Jaccard overlap of two items' lists of neighbours. Deep in a cluster, two lists of
    16 may share 12, which gives 0.6; across a border they may share 2, which gives 0.07.

    - "auto" is (overlap / spacing of items at the sparser end)², so that valleys of density melt first.
    - "coexpression" is correlation⁴ × √overlap, for genes that list each other. The strongest components are
      damped first, or growth and stress would hide the rest.
    - "gaussian" is the paper's. In many dimensions these couplings are nearly all equal.
    - "shared_neighbors" is the overlap alone, as in Seurat.

    Except for modules, a spanning tree joins the graph up, by the shortest edges among 600 delegates. Known
    labels tie each class with infinite couplings, and cut the edges between classes. Copies of an item count
    once, and in `correlations_` each is linked to the first.

    In a scan, 14 temperatures span the couplings' range, and 12 more go where the clusters change most. At
    `temperature_` an ordered and a random start are compared, and a warning says if they differ by over ½ on
    a tenth of the edges. On a large graph at q = 20 no number of sweeps may mend that; the clusters are then
    those that survive from an ordered start. "penalized_wolff" is sequential, and runs on the host. A scan
    takes up to 16.7 million items.

    "lifetime" takes the branches of the splitting tree with the most items × temperature, "stability" the
    temperature whose partition is most like the others', and "peak" the last clear peak in the size variance
    of the second to sixth largest clusters. Under those rules `n_clusters` takes that many branches, or else
    a spectral partition of the couplings. Memberships are an item's shares of coupling × correlation. With a
    prior on the bandwidths, a first scan picks a temperature, spins and bandwidths are sampled there in turn,
    and a second scan uses the median bandwidths.

    Where we depart from the paper:

    - P(same spin) is ((q − 1)c + 1) / q, with c the share of sweeps in one bond cluster: the same mean with
      less noise. Under the penalty, spins are counted.
    - The bonds between non-neighbours are summed out, since they would need n² memory.
    - The default penalty is the mean coupling / n. The paper's 1 overwhelms the couplings at n far above q.
    - A Wolff sweep takes each item for a seed with the chance ½. One cluster a sweep does not equilibrate a
      hot system.
    - The bandwidths' acceptance ratios are derived afresh, and one colour class is updated at a time. The
      printed prior has its exponent's sign wrong, the ratios drop terms, and neighbours' bandwidths interact.
      As in the paper, the spin update ignores that the smoothing priors depend on the spins.
    - The Laplace prior has Δ = 5 and the normal prior's anchor. Without an anchor it is improper, and at Δ =
      100 it hardly moves.
    - The adaptive bandwidth grows as the neighbour distance. Its power d / 2 spans orders of magnitude.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> PottsClustering().fit(X).n_clusters_
    3
    """

    def fit(self, X: Any, y: None = None, known_labels: Any = None) -> Self:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            NumPy's or CuPy's. With a precomputed metric or affinity it is (items, items).
        y : None
            Ignored.
        known_labels : sequence of shape (items,) or None
            The class of some items, and −1, None or NaN for the others. Items of one class end in one
            cluster, and items of different classes in different ones.

        Returns
        -------
        self

        Examples
        --------
        >>> X, known = [[0], [1], [2], [50], [51], [52]], ["a", None, None, None, None, "b"]
        >>> PottsClustering().fit(X, known_labels=known).labels_.tolist()
        [0, 0, 0, 1, 1, 1]
        """
        return self._fit(X, known=known_labels)

    def _check_given(self, n_items: int, known: Any = None, **given: Any) -> dict[str, Any]:
        if known is None:
            return {"known": None}
        settings.needs_default_rule(self.resolution, False, "known_labels")
        if np.shape(known) != (n_items,):
            raise InputError(f"known_labels must have one entry for each of the {n_items} items.")
        classes = pd.Series(list(fetch(known)), dtype=object)
        codes = pd.factorize(classes.mask(classes == -1))[0]
        if codes.max() + 1 > (self.n_clusters or n_items):
            raise InputError(
                f"known_labels has {codes.max() + 1} classes, more than n_clusters={self.n_clusters}."
            )
        return {"known": codes}

    def _former_details(self, state: dict[str, Any]) -> Deferred[Magnet]:
        return state["_magnet"]

    def _scanned(self) -> Magnet:
        return self._tree.details.get(self._later_run)

    temperatures_ = _measured("temperatures")
    temperature_ = _measured("temperature")
    labels_by_temperature_ = _measured("labels_by_temperature")
    correlations_ = _measured("correlations")
    couplings_ = _measured("couplings")
    susceptibility_ = _measured("susceptibility")
    cluster_sizes_ = _measured("cluster_sizes")
    size_variances_ = _measured("size_variances")
    bandwidths_ = _measured("bandwidths")

    @property
    def has_scanned(self) -> bool:
        """Whether the scan's attributes can be read without more sampling."""
        return self._tree.details.is_known

    @available_if(lambda self: not self.takes_pairs)
    def score_samples(self, X: Any) -> Host:
        """Return the log of the kernel density estimate, in the space that was clustered.

        Parameters
        ----------
        X : array or sparse matrix of shape (points, features)

        Returns
        -------
        array of shape (points,)

        Examples
        --------
        >>> model = PottsClustering(affinity="gaussian").fit([[0], [1], [2], [50], [51], [52]])
        >>> inside, between = model.score_samples([[1], [25]])
        >>> bool(inside > between)
        True
        """
        values = self._check_new(X)
        density = self._scanned().density
        if density is None or not isinstance(self._predictor, ByDistance):
            raise InputError("There is no density: the data held too few distinct items to give bandwidths.")
        run = self._later_run()
        usable = self._predictor.metric.usable(values)
        logs = np.full(values.shape[0], -np.inf)
        if usable.any():
            logs[usable] = run.stage(
                "density", density.log_at, run.stage("density", self._predictor.embed, values[usable])
            )
        return logs
