"""The Potts estimator."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import settings
from gpucluster.estimator.base import Clusterer
from gpucluster.estimator.items import on_host
from gpucluster.estimator.prediction import ByDistance
from gpucluster.estimator.sample import Clustering, Sample
from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges
from gpucluster.graph.partitions import attach_strays, renumbered, smallest_part
from gpucluster.graph.spaces import GivenSpace
from gpucluster.potts import choice, completion
from gpucluster.potts.bandwidths import PRIORS, sampled_bandwidths
from gpucluster.potts.couplings import (
    Couplings,
    Recipe,
    check_recipe,
    gaussian,
    given_couplings,
    neighbor_couplings,
    with_known_labels,
)
from gpucluster.potts.density import Density
from gpucluster.potts.sampling import MOST_ITEMS, MOST_STATES, Model
from gpucluster.potts.scan import N_TEMPERATURES, Scan, disagreement, scan_temperatures
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import N_LARGEST, Array, Sampler

_UNCONVERGED = 0.1


class PottsClustering(Clusterer):
    """Clusters as the domains of aligned spins in a Potts magnet on the items.

    Parameters
    ----------
    n_clusters : int or None
        None finds the number.
    affinity : {"auto", "gaussian", "shared_neighbors", "precomputed"}
        "auto" drops noise directions and couples by shared neighbours and density; with any
        bandwidth but "adaptive" it is "gaussian". With "precomputed", X holds the couplings.
    mutual : bool
        Couple only the items that list each other.
    bandwidth : {"adaptive", "constant", "inverse_chi2", "normal", "laplace"} or float
        The Gaussian kernel's width. The last three names are priors under which it is sampled.
    n_states : int
        q, from 2 to 256.
    temperatures : None, int or sequence of floats
        The temperatures, or how many to choose (None is 26).
    n_sweeps : int or None
        For each chain; the first half is burn-in. None is 200, and up to 1000 on a small graph.
    n_chains : int
        Chains at each temperature, with ordered and random starts in turn.
    sampler : {"swendsen_wang", "wolff", "penalized_wolff"}
    penalty : float or None
        For "penalized_wolff", the cost of each pair of non-neighbours that share a spin. None
        is the mean coupling divided by the number of items.
    selection : {"auto", "lifetime", "stability", "peak"}
        "peak" is the paper's rule. "auto" is "lifetime" after a test for any structure; on the
        default graph, the evidence score also weighs each number of clusters.
    min_cluster_size : int or None
        Smaller clusters are merged into their neighbours. None is n / 64, kept from 5 to 4√n.
    n_neighbors, neighbor_search, metric, metric_params, backend, random_state, n_jobs, verbose
        As in docs/api.md.

    Attributes
    ----------
    labels_ : (items,); memberships_ : (items, n_clusters_); n_clusters_, backend_, explanation_, stages_
    temperatures_ : ascending
    temperature_ : the one chosen, or the one whose partition is most like `labels_`
    labels_by_temperature_ : (temperatures, items)
    correlations_ : sparse (items, items), P(same spin) on each edge at `temperature_`
    couplings_ : sparse (items, items)
    susceptibility_ : (temperatures,)
    cluster_sizes_ : (temperatures, 20), the largest clusters before small ones are merged
    size_variances_ : (temperatures, 6), over the sweeps, for the six largest bond clusters
    bandwidths_ : (items,)

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> PottsClustering().fit(X).n_clusters_
    3
    """

    _seconds_per_item = 2e-4

    def __init__(
        self,
        *,
        n_clusters: int | None = None,
        affinity: str = "auto",
        n_neighbors: int | None = None,
        mutual: bool = False,
        bandwidth: str | float = "adaptive",
        n_states: int = 20,
        temperatures: Any = None,
        n_sweeps: int | None = None,
        n_chains: int = 1,
        sampler: str = "swendsen_wang",
        penalty: float | None = None,
        selection: str = "auto",
        min_cluster_size: int | None = None,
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
        """Cluster the rows of `X`; `y` is ignored.

        `known_labels` gives the class of some items, and −1, None or NaN for the others. Items of
        one class end in one cluster, and items of different classes in different ones.
        """
        return self._fit(X, known=known_labels)

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.one_of("affinity", self.affinity, ("auto", "gaussian", "shared_neighbors", "precomputed"))
        settings.one_of("sampler", self.sampler, [sampler.name.lower() for sampler in Sampler])
        settings.one_of("selection", self.selection, choice.SELECTIONS)
        settings.whole("n_states", self.n_states, 2, MOST_STATES)
        settings.whole("n_sweeps", self.n_sweeps, 2, 2**31 - 1, optional=True)
        settings.whole("n_chains", self.n_chains, 1)
        settings.whole("min_cluster_size", self.min_cluster_size, 1, optional=True)
        settings.number("penalty", self.penalty, 0, optional=True)
        check_recipe(Recipe.of(self), PRIORS)
        if self.bandwidth in PRIORS and self.affinity not in ("auto", "gaussian"):
            raise ValueError(
                f"bandwidth={self.bandwidth!r} samples a Gaussian kernel: use affinity='gaussian'."
            )
        self._wanted_temperatures()

    def _wanted_temperatures(self) -> Array | int:
        if self.temperatures is None or isinstance(self.temperatures, int | np.integer):
            settings.whole("temperatures, as a count,", self.temperatures, 2, optional=True)
            return int(self.temperatures or N_TEMPERATURES)
        return np.unique(settings.positive_numbers("temperatures", self.temperatures))

    def _checked_given(self, n_items: int, given: dict[str, Any]) -> dict[str, Any]:
        if n_items > MOST_ITEMS:
            raise ValueError(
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
        if given["known"] is None:
            return given
        if np.shape(given["known"]) != (n_items,):
            raise ValueError(f"known_labels must have one entry for each of the {n_items} items.")
        known = pd.Series(list(on_host(given["known"])), dtype=object)
        codes = pd.factorize(known.mask(known == -1))[0]
        if codes.max() + 1 > (self.n_clusters or n_items):
            raise ValueError(
                f"known_labels has {codes.max() + 1} classes, more than n_clusters={self.n_clusters}."
            )
        return {"known": codes}

    def _recipe(self) -> Recipe:
        recipe = Recipe.of(self)
        return (
            recipe._replace(affinity="gaussian")
            if self.affinity == "auto" and self.bandwidth != "adaptive"
            else recipe
        )

    def _prepare(self, run: Run, sample: Sample) -> Sample:
        if self.affinity == "precomputed":
            return sample
        sample = sample.without_lone_items(run)
        return sample.denoised(run) if self._recipe().affinity == "auto" else sample

    def _reset(self, sample: Sample) -> None:
        n_items = len(sample.places)
        self.temperatures_ = np.empty(0)
        self.susceptibility_ = np.empty(0)
        self.size_variances_ = np.empty((0, N_LARGEST))
        self.temperature_, self.bandwidths_ = np.nan, np.full(n_items, np.nan)
        self.correlations_ = self.couplings_ = sparse.csr_array((n_items, n_items))
        self.cluster_sizes_ = np.empty((0, 0), int)
        self._density: Density | None = None
        self._by_temperature = completion.ByTemperature(np.empty((0, n_items), int))

    def _cluster(self, run: Run, sample: Sample, seed: int, **given: Any) -> Clustering:
        known = None if given["known"] is None else sample.gathered(given["known"])
        couplings = (
            given_couplings(run, sample.values)
            if self.affinity == "precomputed"
            else neighbor_couplings(run, sample.space, self._recipe())
        )
        model = self._model(couplings.edges, seed)
        if self.bandwidth in PRIORS:
            couplings = self._with_sampled_bandwidths(run, sample, couplings, model)
        if known is not None:
            couplings = with_known_labels(couplings, known)
        scan = self._scan(run, couplings, model)
        finite = couplings.edges.weighted(
            np.where(np.isinf(couplings.edges.values), 0, couplings.edges.values)
        )
        weights = finite.matrix()
        cores, level, explanation = self._choose(run, sample, couplings._replace(edges=finite), scan)
        with run.on_host("choice"):
            if known is not None:
                cores = completion.obeying(cores, known)
            if self.n_clusters:
                labels = renumbered(attach_strays(weights, cores))
            else:
                labels = completion.completed(weights, cores, couplings.parts, self._smallest_part(sample))
            correlations = finite.weighted(scan.correlations(level))
            memberships = completion.memberships_of(
                finite.weighted(finite.values * correlations.values).matrix(), labels
            )
        self._warn_if_unconverged(run, scan, level)
        self._keep(sample, couplings, scan, level, correlations)
        self._by_temperature = completion.ByTemperature(
            scan.cores, weights, couplings.parts, self._smallest_part(sample), sample.places
        )
        return Clustering(labels, memberships, explanation)

    def _model(self, edges: Edges, seed: int) -> Model:
        penalty = (
            edges.values.sum() / max(1, len(edges.values)) / edges.n_items
            if self.penalty is None
            else self.penalty
        )
        # A small graph flickers between its phases, and its sweeps cost next to nothing.
        n_sweeps = self.n_sweeps or min(1000, max(200, 2_000_000 // max(1, len(edges.values))))
        sampler = Sampler[self.sampler.upper()]
        return Model(sampler, int(self.n_states), float(f"{penalty:.6g}"), int(n_sweeps), seed)

    def _smallest(self, n_items: int) -> int:
        return self.min_cluster_size or max(
            2, min(5, n_items // 4), min(n_items // 64, int(4 * n_items**0.5))
        )

    def _smallest_part(self, sample: Sample) -> int:
        return self.min_cluster_size or smallest_part(len(sample))

    def _scan(self, run: Run, couplings: Couplings, model: Model) -> Scan:
        smallest = self._smallest(couplings.edges.n_items)
        return scan_temperatures(
            run, couplings.edges, model, self._wanted_temperatures(), self.n_chains, smallest
        )

    def _with_sampled_bandwidths(
        self, run: Run, sample: Sample, couplings: Couplings, model: Model
    ) -> Couplings:
        """Sample bandwidths at the temperature that the adaptive ones choose, and couple by their medians."""
        scan, lengths = self._scan(run, couplings, model), couplings.edges.weighted(couplings.lengths)
        target = self.bandwidth, float(scan.temperatures[self._choose(run, sample, couplings, scan).level])
        (bandwidths,) = run.saved_stage(
            "bandwidths", sampled_bandwidths, lengths, couplings.bandwidths, model, target
        )
        return couplings._replace(
            edges=lengths.weighted(gaussian(lengths, bandwidths)), bandwidths=bandwidths
        )

    def _choose(self, run: Run, sample: Sample, couplings: Couplings, scan: Scan) -> choice.Choice:
        geometry, smallest = None if self.affinity == "precomputed" else sample, self._smallest(len(sample))
        if self.n_clusters:
            return choice.as_asked(run, geometry, couplings, scan, smallest, self.n_clusters)
        if self.selection == "auto" and geometry is not None:
            return choice.if_structured(run, geometry, couplings, scan, smallest)
        if self.selection in ("peak", "stability"):
            return choice.by_peak(scan) if self.selection == "peak" else choice.by_stability(scan)
        return choice.by_lifetime(scan, couplings.parts, smallest, must_split=False)

    def _warn_if_unconverged(self, run: Run, scan: Scan, level: int) -> None:
        if (share := disagreement(run, scan, level)) > _UNCONVERGED:
            warnings.warn(
                f"The chains have not converged at T = {scan.temperatures[level]:.3g}: an ordered and a "
                f"random start disagree on {share:.0%} of the edges. Raise n_sweeps, or lower n_states.",
                ConvergenceWarning,
                stacklevel=5,
            )

    def _keep(
        self, sample: Sample, couplings: Couplings, scan: Scan, level: int, correlations: Edges
    ) -> None:
        self.temperatures_, self.temperature_ = scan.temperatures, float(scan.temperatures[level])
        self.susceptibility_, self.size_variances_ = scan.susceptibility(), scan.size_variances()
        self.cluster_sizes_ = scan.cluster_sizes()
        self.correlations_ = sample.spread_edges(correlations, 1.0)
        self.couplings_ = sample.spread_edges(couplings.edges, couplings.edges.values.max(initial=1.0))
        if couplings.bandwidths is not None:
            self.bandwidths_ = sample.spread(couplings.bandwidths, np.nan)
            if not isinstance(sample.space, GivenSpace):
                self._density = Density(sample.space, couplings.bandwidths, sample.weights)

    @property
    def labels_by_temperature_(self) -> Array:
        """The partition at each of `temperatures_`, small clusters merged. It needs no new sampling."""
        return self._by_temperature.labels

    @available_if(lambda self: not self._pairwise)
    def score_samples(self, X: Any) -> Array:
        """Return the log of the kernel density estimate, in the space that was clustered."""
        check_is_fitted(self, "labels_")
        values = self._checked(X, reset=False)
        if self._density is None or not isinstance(self._predictor, ByDistance):
            raise ValueError("There is no density: the data held too few distinct items to give bandwidths.")
        run = self._later_run(values.shape[0])
        usable = self._metric.usable(values)
        logs = np.full(values.shape[0], -np.inf)
        if usable.any():
            logs[usable] = run.stage(
                "density", self._density.log_at, run.stage("density", self._predictor.embed, values[usable])
            )
        return logs
