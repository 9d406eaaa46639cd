"""The settings of Potts clustering, and the rule that they ask for."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from gpucluster.estimator import settings
from gpucluster.estimator.method import Method
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.potts import choice, modules
from gpucluster.potts.annealing import cooled_chains, relax_borders
from gpucluster.potts.bandwidths import PRIORS
from gpucluster.potts.clustering import PottsSettings, by_scanning, measure_magnet
from gpucluster.potts.couplings import CouplingSettings, check_couplings
from gpucluster.potts.magnet import Magnet
from gpucluster.potts.sampling import MOST_ITEMS, MOST_STATES, SamplerName
from gpucluster.potts.scan import N_TEMPERATURES
from gpucluster.structure.decision import Decision
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import Clustering, DefaultRule, NamedRule
from gpucluster_backends.arrays import Anywhere, Host
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import N_LARGEST, Sampler

_STATES = 20
Affinity = Literal["auto", "gaussian", "shared_neighbors", "coexpression", "precomputed"]


@dataclass(kw_only=True, eq=False, repr=False)
class PottsMethod(Method):
    """`PottsClustering` describes the settings."""

    affinity: Affinity = "auto"
    resolution: float | None = None
    mutual: bool = False
    bandwidth: str | float = "adaptive"
    n_states: int = _STATES
    temperatures: Any = None
    n_sweeps: int | None = None
    n_chains: int = 1
    sampler: SamplerName = "swendsen_wang"
    penalty: float | None = None
    selection: choice.Selection = "auto"
    min_cluster_size: int | None = None

    def check_settings(self) -> None:
        super().check_settings()
        settings.resolution(self.resolution, self.n_clusters)
        settings.one_of("affinity", self.affinity, get_args(Affinity))
        settings.one_of("sampler", self.sampler, get_args(SamplerName))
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

    def _check_size(self, values: Anywhere) -> None:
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

    def _coupling_settings(self) -> CouplingSettings:
        affinity = self.affinity
        if affinity == "auto" and self.bandwidth != "adaptive":
            affinity = "gaussian"
        if affinity == "auto" and self.selection == "leaves":
            affinity = "coexpression"
        return CouplingSettings.of(self)._replace(affinity=affinity)

    @property
    def _drops_noise(self) -> bool:
        return self._coupling_settings().affinity == "auto"

    def _rule(self, seed: int, known: Host | None = None, **given: Any) -> DefaultRule | NamedRule:
        chosen = PottsSettings(
            couplings=self._coupling_settings(),
            sampler=Sampler[self.sampler.upper()],
            n_states=int(self.n_states),
            penalty=self.penalty,
            temperatures=self._wanted_temperatures(),
            n_sweeps=self.n_sweeps,
            n_chains=self.n_chains,
            selection=self.selection,
            n_clusters=self.n_clusters,
            min_cluster_size=self.min_cluster_size,
            seed=seed,
            resolution=self.resolution,
        )
        scan = partial(by_scanning, settings=chosen, known=known)
        if known is None and self.follows_default_rule:
            return DefaultRule(partial(cooled_chains, chosen), partial(self._refine, chosen), scan)
        return scan

    def _refine(
        self, chosen: PottsSettings, run: Run, embedding: Embedding, decision: Decision
    ) -> Clustering:
        found = relax_borders(run, decision, chosen.seed)
        magnet = Deferred(measure_magnet, embedding.without_input(), chosen, found.labels)
        if (self.temperatures, self.n_sweeps, self.n_chains) != (None, None, 1):
            magnet.get(lambda: run)  # now, while a checkpoint or a Dask cluster is at hand
        return found._replace(details=magnet)

    def _details_of_heaps(self, embedding: Embedding) -> Deferred[Magnet]:
        return Deferred.known(Magnet.unmeasured(len(embedding.places)))
