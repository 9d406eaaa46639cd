"""The settings of stochastic consensus clustering, and the rule that they ask for."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, get_args

import numpy as np
from scipy import sparse

from gpucluster.estimator import settings
from gpucluster.estimator.matrices import plain_matrix
from gpucluster.estimator.method import Method
from gpucluster.execution.deferred import Deferred
from gpucluster.graph.metrics import ON_A_SPHERE
from gpucluster.stochastic import labelings
from gpucluster.stochastic.clustering import by_perron_cluster
from gpucluster.stochastic.consensus import Consensus
from gpucluster.stochastic.defaults import refine_by_consensus
from gpucluster.stochastic.ensembles import Ensemble
from gpucluster.stochastic.iteration import N_REPEATS
from gpucluster.stochastic.nmf import LOSSES, Loss
from gpucluster.stochastic.records import StochasticSettings, Walk
from gpucluster.structure.division import by_slow_modes
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import DefaultRule, NamedRule
from gpucluster_backends.arrays import Anywhere, Host
from gpucluster_backends.errors import InputError

Affinity = Literal["consensus", "shared_neighbors", "labelings", "precomputed"]
Selection = Literal["auto", "gap"]


@dataclass(kw_only=True, eq=False, repr=False)
class StochasticMethod(Method):
    """`StochasticClustering` describes the settings."""

    resolution: float | None = None
    affinity: Affinity = "consensus"
    ensemble: Any = "auto"
    k_values: Any = None
    n_runs: int | None = None
    item_share: float | None = None
    feature_share: float | None = None
    nmf_loss: Loss = "frobenius"
    max_run_steps: int = 200
    selection: Selection = "auto"
    max_clusters: int | None = None
    n_vectors: int | None = None
    n_repeats: int = N_REPEATS

    _usual_affinity: ClassVar[str] = "consensus"

    def check_settings(self) -> None:
        super().check_settings()
        settings.resolution(self.resolution, self.n_clusters)
        settings.one_of("affinity", self.affinity, get_args(Affinity))
        settings.one_of("nmf_loss", self.nmf_loss, LOSSES)
        settings.one_of("selection", self.selection, get_args(Selection))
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
            kind, k_values, self.n_runs, self.max_run_steps, self.nmf_loss, self.metric in ON_A_SPHERE
        )

    @property
    def _drops_noise(self) -> bool:
        return self.affinity == "consensus" and self._ensemble().kind == "auto"

    @property
    def follows_default_rule(self) -> bool:
        return self._drops_noise and self.selection == "auto" and self.n_vectors != 1

    def _check_values(self, X: Any) -> Anywhere:
        if self.affinity != "labelings":
            return super()._check_values(X)
        table = labelings.as_table(plain_matrix(X))
        if len(table) < 2:
            raise InputError(f"There is {len(table)} sample, and at least 2 are needed.")
        self._codebooks = labelings.codebooks(table)
        return labelings.encoded(table, self._codebooks)

    def _check_size(self, values: Anywhere) -> None:
        if self.affinity == "consensus":
            self._ensemble().check_input(values)

    def _rule(self, seed: int, start: Host | None = None, **given: Any) -> DefaultRule | NamedRule:
        chosen = StochasticSettings(
            affinity=self.affinity,
            ensemble=self._ensemble(),
            shares=(self.item_share, self.feature_share),
            selection=self.selection,
            n_clusters=self.n_clusters,
            max_clusters=self.max_clusters,
            n_vectors=self.n_vectors,
            n_repeats=self.n_repeats,
            n_neighbors=self.n_neighbors,
            neighbor_search=self.neighbor_search,
            seed=seed,
        )
        perron = partial(by_perron_cluster, settings=chosen, start=start)
        if self.follows_default_rule and start is None:
            refine = partial(refine_by_consensus, settings=chosen, resolution=self.resolution)
            return DefaultRule(by_slow_modes, refine, perron)
        return perron

    def _details_of_heaps(self, embedding: Embedding) -> Walk:
        ones = np.ones(len(embedding))
        nothing = np.empty((0, len(embedding)), int)
        alone = Consensus(sparse.eye_array(len(embedding), format="csr"), True, ones)
        return Walk(alone, embedding.places, nothing, Deferred.known(np.ones(1)), nothing, ones)
