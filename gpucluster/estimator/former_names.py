"""Open the estimators that earlier releases pickled.

A pickle names each class by its module. The estimator's own class comes first and imports this.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.louvain import PenalizedGraph
from gpucluster.preparation.pca import Projection
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.global_spectrum import EvidenceBar, SlowSpectrum
from gpucluster.structure.tree import ClusterTree

_FORMER_MODULES: dict[str, dict[str, type]] = {
    "gpucluster.estimator.sample": {"Sample": Embedding},
    "gpucluster.graph.moves": {"PenalizedGraph": PenalizedGraph},
    "gpucluster.preparation.principal": {"Projection": Projection},
    "gpucluster.structure.survey": {"EvidenceBar": EvidenceBar, "SlowSpectrum": SlowSpectrum},
}


def register_former_names() -> None:
    for name, classes in _FORMER_MODULES.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)


def tree_of_former_state(
    state: dict[str, Any], start_run: Callable[[], Run], details: Any, *, is_tested: bool
) -> ClusterTree:
    """Up to release 0.4, an estimator held the parts of its tree as attributes."""
    tree = ClusterTree(
        labels=state["labels_"],
        memberships=state["memberships_"],
        reason=state["_reason"],
        placed=state["_placed"],
        start_run=start_run,
        is_tested=is_tested,
        details=details,
        order=np.arange(state["n_clusters_"]),
    )
    levels = state["_levels"]
    if levels.is_known:
        tree.levels = levels.get(start_run)
    else:
        tree.graph = levels._arguments[1]
    if "separation" in getattr(state["_splits"], "columns", ()):  # release 0.3 measured none
        tree.splits = state["_splits"]
    return tree
