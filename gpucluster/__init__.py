"""Find the clusters in data, and how many there are, on a GPU or a CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpucluster.version import __version__ as __version__

if TYPE_CHECKING:
    from sklearn.exceptions import ConvergenceWarning

    from gpucluster.app.analysis.pipeline import cluster
    from gpucluster.app.analysis.result import Result, load
    from gpucluster.app.io.reading import read
    from gpucluster.app.io.text.encodings import ReadError
    from gpucluster.estimator.transformer import Preparation
    from gpucluster.execution.checkpoints import CheckpointError, checkpoint
    from gpucluster.functions.backends import get_backend
    from gpucluster.functions.distances import nearest_neighbors, pairwise_distances
    from gpucluster.functions.macrostates import rate_matrix, refine_memberships
    from gpucluster.functions.potts import potts_chains
    from gpucluster.functions.spectrum import eigsh
    from gpucluster.functions.stochastic import doubly_stochastic, power_iteration
    from gpucluster.macrostate.estimator import MacrostateClustering
    from gpucluster.potts.estimator import PottsClustering
    from gpucluster.potts.kernel_kmeans import KernelKMeans, normalized_cut
    from gpucluster.stochastic.estimator import StochasticClustering
    from gpucluster_backends.cuda.probe import GpuUnavailableError
    from gpucluster_backends.errors import InputError, JobTooLargeError
    from gpucluster_backends.selection import BackendFallbackWarning

__all__ = [
    "BackendFallbackWarning",
    "CheckpointError",
    "ConvergenceWarning",
    "GpuUnavailableError",
    "InputError",
    "JobTooLargeError",
    "KernelKMeans",
    "MacrostateClustering",
    "PottsClustering",
    "Preparation",
    "ReadError",
    "Result",
    "StochasticClustering",
    "checkpoint",
    "cluster",
    "doubly_stochastic",
    "eigsh",
    "get_backend",
    "load",
    "nearest_neighbors",
    "normalized_cut",
    "pairwise_distances",
    "potts_chains",
    "power_iteration",
    "rate_matrix",
    "read",
    "refine_memberships",
]

# Names load on first use, so that the command's help and the functions do not wait for scikit-learn.
_HOMES = {
    "BackendFallbackWarning": "gpucluster_backends.selection",
    "CheckpointError": "gpucluster.execution.checkpoints",
    "ConvergenceWarning": "sklearn.exceptions",
    "GpuUnavailableError": "gpucluster_backends.cuda.probe",
    "InputError": "gpucluster_backends.errors",
    "JobTooLargeError": "gpucluster_backends.errors",
    "KernelKMeans": "gpucluster.potts.kernel_kmeans",
    "MacrostateClustering": "gpucluster.macrostate.estimator",
    "PottsClustering": "gpucluster.potts.estimator",
    "Preparation": "gpucluster.estimator.transformer",
    "ReadError": "gpucluster.app.io.text.encodings",
    "Result": "gpucluster.app.analysis.result",
    "StochasticClustering": "gpucluster.stochastic.estimator",
    "checkpoint": "gpucluster.execution.checkpoints",
    "cluster": "gpucluster.app.analysis.pipeline",
    "doubly_stochastic": "gpucluster.functions.stochastic",
    "eigsh": "gpucluster.functions.spectrum",
    "get_backend": "gpucluster.functions.backends",
    "load": "gpucluster.app.analysis.result",
    "nearest_neighbors": "gpucluster.functions.distances",
    "normalized_cut": "gpucluster.potts.kernel_kmeans",
    "pairwise_distances": "gpucluster.functions.distances",
    "potts_chains": "gpucluster.functions.potts",
    "power_iteration": "gpucluster.functions.stochastic",
    "rate_matrix": "gpucluster.functions.macrostates",
    "read": "gpucluster.app.io.reading",
    "refine_memberships": "gpucluster.functions.macrostates",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpucluster' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
