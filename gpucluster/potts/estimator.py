"""The Potts estimator."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import settings
from gpucluster.estimator.base import Clusterer
from gpucluster.estimator.docstrings import with_shared_docs
from gpucluster.estimator.prediction import ByDistance
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.potts import choice, modules
from gpucluster.potts.annealing import cooled_chains, relax_borders
from gpucluster.potts.bandwidths import PRIORS
from gpucluster.potts.clustering import PottsSettings, by_scanning, measure_magnet
from gpucluster.potts.couplings import CouplingSettings, check_couplings
from gpucluster.potts.magnet import Magnet
from gpucluster.potts.sampling import MOST_ITEMS, MOST_STATES
from gpucluster.potts.scan import N_TEMPERATURES
from gpucluster.structure.decision import Decision
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import Clustering, Look, Method, NamedRule
from gpucluster_backends.arrays import Anywhere, Host, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import N_LARGEST, Sampler

_STATES = 20
_AFFINITIES = ("auto", "gaussian", "shared_neighbors", "coexpression", "precomputed")


def _measured(name: str) -> Any:
    """Return a property for one of the scan's measurements."""
    return property(lambda self: getattr(self._now(self._magnet), name))


@with_shared_docs
class PottsClustering(Clusterer):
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

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> PottsClustering().fit(X).n_clusters_
    3
    """

    def __init__(
        self,
        *,
        n_clusters: int | None = None,
        resolution: float | None = None,
        affinity: str = "auto",
        n_neighbors: int | None = None,
        mutual: bool = False,
        bandwidth: str | float = "adaptive",
        n_states: int = _STATES,
        temperatures: Any = None,
        n_sweeps: int | None = None,
        n_chains: int = 1,
        sampler: str = "swendsen_wang",
        penalty: float | None = None,
        selection: str = "auto",
        min_cluster_size: int | None = None,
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
        self.n_neighbors = n_neighbors
        self.mutual = mutual
        self.bandwidth = bandwidth
        self.n_states = n_states
        self.temperatures = temperatures
        self.n_sweeps = n_sweeps
        self.n_chains = n_chains
        self.sampler = sampler
        self.penalty = penalty
        self.selection = selection
        self.min_cluster_size = min_cluster_size
        self.neighbor_search = neighbor_search
        self.metric = metric
        self.metric_params = metric_params
        self.backend = backend
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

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

    def check_settings(self) -> None:
        super().check_settings()
        settings.resolution(self.resolution, self.n_clusters)
        settings.one_of("affinity", self.affinity, _AFFINITIES)
        settings.one_of("sampler", self.sampler, [sampler.name.lower() for sampler in Sampler])
        settings.one_of("selection", self.selection, choice.SELECTIONS)
        settings.whole("n_states", self.n_states, 2, MOST_STATES)
        settings.whole("n_sweeps", self.n_sweeps, 2, 2**31 - 1, optional=True)
        settings.whole("n_chains", self.n_chains, 1)
        settings.whole("min_cluster_size", self.min_cluster_size, 1, optional=True)
        settings.number("penalty", self.penalty, 0, optional=True)
        check_couplings(CouplingSettings.of(self), PRIORS)
        if self.bandwidth in PRIORS and self.affinity not in ("auto", "gaussian"):
            raise InputError(
                f"bandwidth={self.bandwidth!r} samples a Gaussian kernel: use affinity='gaussian'."
            )
        self._wanted_temperatures()
        which = "affinity, mutual, bandwidth, n_states, sampler, selection or a list of temperatures"
        settings.needs_default_rule(self.resolution, self.follows_default_rule or self.finds_modules, which)

    @property
    def follows_default_rule(self) -> bool:
        magnet = (self.mutual, self.bandwidth, self.n_states, self.sampler, self.selection)
        return (
            magnet == (False, "adaptive", _STATES, "swendsen_wang", "auto")
            and isinstance(self._wanted_temperatures(), int)
            and self._coupling_settings().affinity == "auto"
        )

    @property
    def finds_modules(self) -> bool:
        return modules.are_sought(self.selection, self.affinity)

    def _wanted_temperatures(self) -> Host | int:
        if self.temperatures is None or isinstance(self.temperatures, int | np.integer):
            settings.whole("temperatures, as a count,", self.temperatures, 2, optional=True)
            usual = modules.N_TEMPERATURES if self.finds_modules else N_TEMPERATURES
            return int(self.temperatures or usual)
        return np.unique(settings.positive_numbers("temperatures", self.temperatures))

    def _checked_given(self, values: Anywhere, given: dict[str, Any]) -> dict[str, Any]:
        n_items = values.shape[0]
        if n_items > MOST_ITEMS:
            raise InputError(
                f"Potts clustering takes at most {MOST_ITEMS:,} items. Use MacrostateClustering."
            )
        wanted = self._wanted_temperatures()
        n_chains = self.n_chains * (wanted if isinstance(wanted, int) else len(wanted))
        each = n_items * (2 * min(n_items, self.n_neighbors or 15) + 12) + 2 * N_LARGEST * (
            self.n_sweeps or 0
        )
        require_memory(
            n_chains * each, f"Running {n_chains} chains", "Lower n_chains, temperatures or n_neighbors."
        )
        if given.get("known") is None:
            return given
        settings.needs_default_rule(self.resolution, False, "known_labels")
        if np.shape(given["known"]) != (n_items,):
            raise InputError(f"known_labels must have one entry for each of the {n_items} items.")
        known = pd.Series(list(fetch(given["known"])), dtype=object)
        codes = pd.factorize(known.mask(known == -1))[0]
        if codes.max() + 1 > (self.n_clusters or n_items):
            raise InputError(
                f"known_labels has {codes.max() + 1} classes, more than n_clusters={self.n_clusters}."
            )
        return {"known": codes}

    def _coupling_settings(self) -> CouplingSettings:
        affinity = self.affinity
        if affinity == "precomputed" and getattr(self, "_from_correlations", False):
            affinity = "auto"
        if affinity == "auto" and self.bandwidth != "adaptive":
            affinity = "gaussian"
        if affinity == "auto" and self.selection == "leaves":
            affinity = "coexpression"
        return CouplingSettings.of(self)._replace(affinity=affinity)

    @property
    def _drops_noise(self) -> bool:
        return self._coupling_settings().affinity == "auto"

    def _method(self, seed: int, known: Host | None = None, **given: Any) -> Method | NamedRule:
        chosen = PottsSettings(
            self._coupling_settings(),
            Sampler[self.sampler.upper()],
            int(self.n_states),
            self.penalty,
            self._wanted_temperatures(),
            self.n_sweeps,
            self.n_chains,
            self.selection,
            self.n_clusters,
            self.min_cluster_size,
            seed,
            self.resolution,
        )
        scan = partial(by_scanning, settings=chosen, known=known)
        if known is None and self.follows_default_rule:
            return Method(partial(cooled_chains, chosen), partial(self._refine, chosen), scan)
        return scan

    def _refine(
        self, chosen: PottsSettings, run: Run, embedding: Embedding, decision: Decision
    ) -> Clustering:
        found = relax_borders(run, decision, chosen.seed)
        magnet = Deferred(measure_magnet, embedding.without_input(), chosen, found.labels)
        if (self.temperatures, self.n_sweeps, self.n_chains) != (None, None, 1):
            magnet.get(lambda: run)  # now, while a checkpoint or a Dask cluster is at hand
        return found._replace(details=magnet)

    def _publish_details(self, found: Look) -> None:
        self._magnet: Deferred[Magnet] = found.details or Deferred.known(Magnet.unmeasured(len(found.labels)))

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
        return self._magnet.is_known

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
        check_is_fitted(self, "labels_")
        values, density = fetch(self._checked(X, Findings(), reset=False)), self._now(self._magnet).density
        if density is None or not isinstance(self._predictor, ByDistance):
            raise InputError("There is no density: the data held too few distinct items to give bandwidths.")
        run = self._later_run(values.shape[0])
        usable = self._predictor.metric.usable(values)
        logs = np.full(values.shape[0], -np.inf)
        if usable.any():
            logs[usable] = run.stage(
                "density", density.log_at, run.stage("density", self._predictor.embed, values[usable])
            )
        return logs
