"""Let the peers' newest releases work together."""

from scipy import sparse


def let_scanpy_use_pynndescent():
    """scanpy 1.11 calls `getnnz` on the graph, which pynndescent 0.8 returns as an array that lacks it."""
    sparse.csr_array.getnnz = lambda graph, axis=None: sparse.csr_matrix(graph).getnnz(axis)
