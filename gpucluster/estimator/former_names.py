"""Let estimators that release 0.3 pickled find the classes that have moved since.

A pickle names each class by its module. The estimator's own class comes first and imports this.
"""

import sys
from types import ModuleType

from gpucluster.graph.louvain import PenalizedGraph
from gpucluster.preparation.pca import Projection
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.global_spectrum import EvidenceBar, SlowSpectrum

_FORMER_MODULES: dict[str, dict[str, type]] = {
    "gpucluster.estimator.sample": {"Sample": Embedding},
    "gpucluster.graph.moves": {"PenalizedGraph": PenalizedGraph},
    "gpucluster.preparation.principal": {"Projection": Projection},
    "gpucluster.structure.survey": {"EvidenceBar": EvidenceBar, "SlowSpectrum": SlowSpectrum},
}


def register_former_names() -> None:
    for name, classes in _FORMER_MODULES.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
