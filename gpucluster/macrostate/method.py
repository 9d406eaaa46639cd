"""The settings of macrostate clustering, and the rule that they ask for."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from gpucluster.estimator import settings
from gpucluster.estimator.method import Method
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import smallest_part
from gpucluster.macrostate.analysis import MacrostateSettings
from gpucluster.macrostate.clustering import Macrostates, SlowRates, by_named_rule, refine_macrostates
from gpucluster.macrostate.hierarchy import Coupling
from gpucluster.macrostate.solutions import PAPERS_CERTAINTY, PAPERS_GAP, Acceptance
from gpucluster.structure.constants import MOST_CLUSTERS
from gpucluster.structure.division import by_slow_modes
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.global_spectrum import EvidenceBar
from gpucluster.structure.look import Clustering, DefaultRule, NamedRule
from gpucluster_backends.errors import InputError

Affinity = Literal["auto", "neighbors", "diffusion", "precomputed"]
Selection = Literal["auto", "evidence", "smallest", "largest", "clearest"]


@dataclass(kw_only=True, eq=False, repr=False)
class MacrostateMethod(Method):
    """`MacrostateClustering` describes the settings."""

    affinity: Affinity = "auto"
    resolution: float | None = None
    selection: Selection = "auto"
    min_gap: float | None = None
    min_certainty: float | None = None
    partial: bool = False
    max_depth: int | None = 1
    max_clusters: int | None = None
    min_cluster_size: int | None = None

    def check_settings(self) -> None:
        super().check_settings()
        settings.resolution(self.resolution, self.n_clusters)
        settings.one_of("affinity", self.affinity, get_args(Affinity))
        settings.one_of("selection", self.selection, get_args(Selection))
        settings.one_of("partial", self.partial, (False, True))
        settings.number("min_gap", self.min_gap, 1, optional=True)
        settings.number("min_certainty", self.min_certainty, 0, 1, optional=True)
        settings.whole("max_depth", self.max_depth, 1, optional=True)
        settings.whole("max_clusters", self.max_clusters, 2, optional=True)
        settings.whole("min_cluster_size", self.min_cluster_size, 1, optional=True)
        if self.n_clusters is not None and self.max_depth != 1:
            raise InputError("n_clusters fixes the number of clusters, so max_depth must be 1.")
        which = "affinity='diffusion', selection, min_gap, min_certainty, partial or max_depth"
        settings.needs_default_rule(self.resolution, self.follows_default_rule, which)

    @property
    def follows_default_rule(self) -> bool:
        conditions = (self.min_gap, self.min_certainty, self.partial, self.max_depth)
        if self.affinity == "neighbors" and self.n_clusters:
            return False  # a graph and a number that are both named leave only the papers' steps
        return (
            self.selection == "auto" and self.affinity != "diffusion" and conditions == (None, None, False, 1)
        )

    def _acceptance(self) -> Acceptance:
        selection, gap, certainty = self.selection, PAPERS_GAP, PAPERS_CERTAINTY
        if selection == "auto":
            selection = "clearest" if self.affinity == "diffusion" else "evidence"
        if selection == "evidence":
            gap, certainty = 0.0, PAPERS_CERTAINTY if self.partial else 0.0
        return Acceptance(
            selection,
            gap if self.min_gap is None else self.min_gap,
            certainty if self.min_certainty is None else self.min_certainty,
            self.partial,
            EvidenceBar(),
        )

    @property
    def _drops_noise(self) -> bool:
        return self.affinity == "auto"

    def _rule(self, seed: int, **given: Any) -> DefaultRule | NamedRule:
        if self.follows_default_rule:
            return DefaultRule(by_slow_modes, refine_macrostates, self._by_named_rule)
        return self._by_named_rule

    def _by_named_rule(self, run: Run, embedding: Embedding) -> Clustering:
        chosen = MacrostateSettings(
            affinity=self.affinity,
            n_neighbors=self.n_neighbors,
            neighbor_search=self.neighbor_search,
            n_clusters=self.n_clusters,
            max_clusters=self.max_clusters or MOST_CLUSTERS,
            min_cluster_size=self.min_cluster_size or smallest_part(len(embedding)),
            rule=self._acceptance(),
        )
        return by_named_rule(run, embedding, chosen, self.max_depth)

    def _details_of_heaps(self, embedding: Embedding) -> Macrostates:
        count = len(embedding)
        return Macrostates(
            coupling=Coupling(np.eye(count), np.zeros((count, count))),
            n_programs=0,
            depths=[np.arange(count)],
            spectrum=Deferred.known(SlowRates(np.zeros(1), 1.0)),
            solutions=Deferred.known({}),
        )
