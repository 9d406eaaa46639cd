"""Find the clusters in data, and how many there are, on a GPU or a CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpucluster.version import __version__ as __version__

if TYPE_CHECKING:
    from gpucluster.analysis.pipeline import cluster
    from gpucluster.analysis.result import Result, load
    from gpucluster.estimator.transformer import Preparation
    from gpucluster.execution.checkpoints import checkpoint
    from gpucluster.io.reading import read
    from gpucluster.macrostate.estimator import MacrostateClustering
    from gpucluster.potts.estimator import PottsClustering
    from gpucluster.potts.kernel_kmeans import KernelKMeans, normalized_cut
    from gpucluster.stochastic.estimator import StochasticClustering

__all__ = [
    "KernelKMeans",
    "MacrostateClustering",
    "PottsClustering",
    "Preparation",
    "Result",
    "StochasticClustering",
    "checkpoint",
    "cluster",
    "load",
    "normalized_cut",
    "read",
]

# Names load on first use, so that `gpucluster --help` does not wait for scikit-learn.
_HOMES = {
    "KernelKMeans": "potts.kernel_kmeans",
    "MacrostateClustering": "macrostate.estimator",
    "PottsClustering": "potts.estimator",
    "Preparation": "estimator.transformer",
    "StochasticClustering": "stochastic.estimator",
    "checkpoint": "execution.checkpoints",
    "cluster": "analysis.pipeline",
    "load": "analysis.result",
    "Result": "analysis.result",
    "normalized_cut": "potts.kernel_kmeans",
    "read": "io.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpucluster' has no attribute {name!r}")
    return getattr(import_module(f"gpucluster.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
