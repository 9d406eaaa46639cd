"""What each rule behind the defaults is worth: python benchmarks/rules.py DATA

Each set's graph is made once. Macrostate's clusters of microstates are then scored with one rule switched
off, or one constant moved. The first row is the mean ARI, and the others are changes to it.
"""

from contextlib import ExitStack
from types import SimpleNamespace
from unittest import mock

import numpy as np
from suites import PUBLIC, agreement, means

from gpucluster.execution.run import Run
from gpucluster.structure import constants
from gpucluster.structure.bottlenecks import BottleneckRules
from gpucluster.structure.decision import CountSettings, partition
from gpucluster.structure.division import by_slow_modes
from gpucluster.structure.embedding import EmbeddingRules, embed
from gpucluster.structure.graphs import build_graphs
from gpucluster.structure.grouping import ItemGraph
from gpucluster_backends.cpu.backend import CpuBackend

SUITES = (*PUBLIC, "embeddings", "cytometry", "obvious", "noise", "thin", "overlapping")


def never(*arguments):
    return None


def with_a_low_first_bar(*given, **rules):
    return BottleneckRules(*given, **rules | {"first_bar": constants.STRUCTURELESS})


VARIANTS = {
    "the defaults": {},
    "small clusters count less": {
        "evidence.constants": SimpleNamespace(**vars(constants) | {"ONE_NEIGHBORHOOD": 0})
    },
    "slow rates are all alike": {"constants.ONE_LINK": 1e-9},
    "a coarser rival goes first": {"bottlenecks.coarsest_rival": lambda ranked: ranked[0]},
    "a wide eigengap needs less": {"bottlenecks.widest_split": never},
    "the first split needs less": {"constants.STRUCTURELESS": constants.DECISIVE},
    "but not of curves or mixtures": {"grouping.BottleneckRules": with_a_low_first_bar},
    "tight groups": {"grouping.find_replicates": never, "grouping.find_replicates_in_components": never},
    "covariance": {"grouping.features_covary": never},
    "joining": {"valleys.NO_VALLEY": 0.0},
    "skewness": {"grouping.is_skewed": never},
    "far values are clipped": {"constants.CLIP": 1e6},
    "few features may be stretched": {"constants.MANY_FEATURES": 0},
    "penalty 0.45": {"constants.PENALTY": 0.45},
    "penalty 0.8": {"constants.PENALTY": 0.8},
    "evidence 50": {"constants.DECISIVE": 50},
    "evidence 100": {"constants.DECISIVE": 100},
}


def scores(values, truth):
    run, found = Run(CpuBackend(1)), {}
    embedding = embed(run, values.astype(np.float64), None, EmbeddingRules())
    (made,) = build_graphs(run, [embedding.items])
    for name, changes in VARIANTS.items():
        with ExitStack() as patches:
            for target, value in changes.items():
                patches.enter_context(mock.patch(f"gpucluster.structure.{target}", value))
            graph = ItemGraph(made.items, made.connectivities, made.states)
            decision = partition(run, graph, by_slow_modes, CountSettings())
        found[name] = agreement(truth, embedding.spread(decision.item_labels))
    return found


if __name__ == "__main__":
    table = means(scores, SUITES, __doc__)
    table.iloc[1:] -= table.iloc[0]
    print(table.round(3).to_string())
