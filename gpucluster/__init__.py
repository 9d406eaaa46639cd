"""Find the clusters in data, and how many there are, on a GPU or a CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpucluster.version import __version__ as __version__

if TYPE_CHECKING:
    from sklearn.exceptions import ConvergenceWarning as ConvergenceWarning

    from gpucluster.app.io.reading import read as read
    from gpucluster.app.io.text.encodings import ReadError as ReadError
    from gpucluster.app.pipeline import cluster as cluster
    from gpucluster.app.result import Result as Result
    from gpucluster.app.result import load as load
    from gpucluster.estimator.transformer import Preparation as Preparation
    from gpucluster.execution.checkpoints import CheckpointError as CheckpointError
    from gpucluster.execution.checkpoints import checkpoint as checkpoint
    from gpucluster.functions.backends import get_backend as get_backend
    from gpucluster.functions.components import principal_components as principal_components
    from gpucluster.functions.distances import pairwise_distances as pairwise_distances
    from gpucluster.functions.macrostates import rate_matrix as rate_matrix
    from gpucluster.functions.macrostates import refine_memberships as refine_memberships
    from gpucluster.functions.neighbors import nearest_neighbors as nearest_neighbors
    from gpucluster.functions.neighbors_transformer import NeighborsTransformer as NeighborsTransformer
    from gpucluster.functions.potts import potts_chains as potts_chains
    from gpucluster.functions.spectrum import eigsh as eigsh
    from gpucluster.functions.stochastic import doubly_stochastic as doubly_stochastic
    from gpucluster.functions.stochastic import power_iteration as power_iteration
    from gpucluster.macrostate.estimator import MacrostateClustering as MacrostateClustering
    from gpucluster.potts.estimator import PottsClustering as PottsClustering
    from gpucluster.potts.kernel_kmeans import KernelKMeans as KernelKMeans
    from gpucluster.potts.kernel_kmeans import normalized_cut as normalized_cut
    from gpucluster.stochastic.estimator import StochasticClustering as StochasticClustering
    from gpucluster_backends.cuda.probe import GpuUnavailableError as GpuUnavailableError
    from gpucluster_backends.errors import InputError as InputError
    from gpucluster_backends.errors import JobTooLargeError as JobTooLargeError
    from gpucluster_backends.selection import BackendFallbackWarning as BackendFallbackWarning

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
    "NeighborsTransformer": "gpucluster.functions.neighbors_transformer",
    "PottsClustering": "gpucluster.potts.estimator",
    "Preparation": "gpucluster.estimator.transformer",
    "ReadError": "gpucluster.app.io.text.encodings",
    "Result": "gpucluster.app.result",
    "StochasticClustering": "gpucluster.stochastic.estimator",
    "checkpoint": "gpucluster.execution.checkpoints",
    "cluster": "gpucluster.app.pipeline",
    "doubly_stochastic": "gpucluster.functions.stochastic",
    "eigsh": "gpucluster.functions.spectrum",
    "get_backend": "gpucluster.functions.backends",
    "load": "gpucluster.app.result",
    "nearest_neighbors": "gpucluster.functions.neighbors",
    "normalized_cut": "gpucluster.potts.kernel_kmeans",
    "pairwise_distances": "gpucluster.functions.distances",
    "potts_chains": "gpucluster.functions.potts",
    "power_iteration": "gpucluster.functions.stochastic",
    "principal_components": "gpucluster.functions.components",
    "rate_matrix": "gpucluster.functions.macrostates",
    "read": "gpucluster.app.io.reading",
    "refine_memberships": "gpucluster.functions.macrostates",
}
__all__ = list(_HOMES)


if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'gpucluster' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
