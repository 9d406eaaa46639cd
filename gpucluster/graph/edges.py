"""Undirected graphs as edge lists, and their connected components."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from gpucluster_backends.arrays import Anywhere, Device, Host, HostMatrix, entry_rows
from gpucluster_backends.matrices import SparseOnDevice
from gpucluster_backends.protocol import Backend

NEGLIGIBLE = 1e-9
"""A weight below this share of its ends' degrees would give an eigenvalue lost in rounding."""
_FIRST_ROWS = 8


class Edges(NamedTuple):
    """Each edge once, with one value: a length or a weight."""

    n_items: int
    first: Anywhere  # int32
    second: Anywhere  # int32
    values: Anywhere  # float64

    @classmethod
    def of_matrix(cls, matrix: HostMatrix) -> "Edges":
        """Take the nonzero entries above the diagonal of a symmetric matrix."""
        upper = sparse.triu(sparse.coo_array(matrix), 1, format="csr")
        upper.eliminate_zeros()
        first = np.repeat(np.arange(upper.shape[0], dtype=np.int32), np.diff(upper.indptr))
        return cls(upper.shape[0], first, upper.indices.astype(np.int32), upper.data)

    def where(self, kept: Anywhere) -> "Edges":
        return Edges(self.n_items, self.first[kept], self.second[kept], self.values[kept])

    def joined(self, other: "Edges") -> "Edges":
        return Edges(self.n_items, *(np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True)))

    def weighted(self, values: Anywhere) -> "Edges":
        return self._replace(values=values)

    def degrees(self) -> Host:
        """Sum the values at each item."""
        return np.bincount(self.first, self.values, self.n_items) + np.bincount(
            self.second, self.values, self.n_items
        )

    def significant(self) -> Anywhere:
        """Mark the weights that are not negligible."""
        roots = np.sqrt(NEGLIGIBLE * self.degrees())
        return self.values > roots[self.first] * roots[self.second]

    def matrix(self) -> HostMatrix:
        """Return the symmetric CSR matrix."""
        ends = np.concatenate([self.first, self.second]), np.concatenate([self.second, self.first])
        return sparse.csr_array((np.tile(self.values, 2), ends), shape=(self.n_items, self.n_items))


def symmetric_matrix(backend: Backend, edges: Edges) -> Device:
    """Return the CSR matrix of edges that are on the backend."""
    xp, (n_items, first, second, values) = backend.xp, edges
    rows, columns = xp.concatenate([first, second]), xp.concatenate([second, first])
    values = xp.concatenate([values, values])
    del edges  # the caller may have made its values for this alone
    return backend.assemble(rows, columns, values, (n_items, n_items))


def components(backend: Backend, edges: Edges) -> Host:
    """Name each item's component by its smallest item."""
    ends = backend.to_device(edges.first), backend.to_device(edges.second)
    return backend.to_host(backend.components(edges.n_items, *ends))


def matrix_components(backend: Backend, matrix: Anywhere, threshold: float) -> Host:
    """Name the components that entries above `threshold` make; a dense matrix is read tile by tile."""
    n_items = matrix.shape[0]
    if isinstance(matrix, SparseOnDevice):
        own = backend.resident(matrix)
        (linked,) = backend.xp.nonzero(own.data > threshold)
        return backend.to_host(backend.components(n_items, entry_rows(own)[linked], own.indices[linked]))
    if sparse.issparse(matrix):
        first = np.repeat(np.arange(n_items, dtype=np.int32), np.diff(matrix.indptr))
        edges = Edges(n_items, first, matrix.indices.astype(np.int32, copy=False), matrix.data)
        linked = (edges.values > threshold) & (first < edges.second)
        return components(backend, edges.where(np.flatnonzero(linked)))
    xp = backend.xp
    items = roots = xp.arange(n_items, dtype=np.int32)
    # The first few rows join most of a dense graph, and leave few links for the others to list.
    tiles = backend.tiles(n_items, 32 * n_items)
    for rows in [slice(0, min(_FIRST_ROWS, tiles[0].stop)), *tiles]:
        first, second = xp.nonzero(
            (backend.resident(matrix)[rows] > threshold) & (roots[rows, None] != roots)
        )
        first = xp.concatenate([items, (first + rows.start).astype(np.int32)])
        roots = backend.components(n_items, first, xp.concatenate([roots, second.astype(np.int32)]))
    return backend.to_host(roots)


def off_diagonal(matrix: HostMatrix) -> HostMatrix:
    """Return a copy of a similarity matrix that is exactly symmetric and has an empty diagonal."""
    matrix = (matrix + matrix.T) / 2
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
        matrix.eliminate_zeros()
    else:
        np.fill_diagonal(matrix, 0)
    return matrix


def nearby_order(links: HostMatrix) -> Host:
    """List the items of a CSR graph breadth first, a component at a time, so that neighbours lie close.

    SciPy's Cuthill-McKee order breaks ties by an unstable sort, which differs from one processor to another.
    """
    n_items, parts = links.shape[0], connected_components(links, directed=False)[1]
    starts = np.unique(parts, return_index=True)[1]
    for _ in range(2):  # the second search starts where the first ended, at the rim
        columns = np.concatenate([links.indices, starts]).astype(np.int32)
        rows = np.append(links.indptr, len(columns)).astype(np.int32)
        rooted = sparse.csr_array((np.ones(len(columns)), columns, rows), (n_items + 1,) * 2)
        order = breadth_first_order(rooted, n_items, directed=False, return_predecessors=False)[1:]
        order = order[np.argsort(parts[order], kind="stable")]
        starts = order[np.cumsum(np.bincount(parts)) - 1]
    return order
