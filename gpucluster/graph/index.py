"""An index of items that is built once, and answers many queries."""

from dataclasses import dataclass, field
from typing import Any

from scipy.spatial import KDTree

from gpucluster.graph.inverted_file import (
    Effort,
    InvertedFile,
    build_inverted_file,
    probed_cells,
    query_inverted_file,
)
from gpucluster.graph.neighbors import prefers_tree, probes_cells
from gpucluster.graph.search import Neighbors, build_tree, search_tiles, search_tree
from gpucluster.graph.shortlists import query_exactly, too_few_to_shortlist, with_norms
from gpucluster.graph.spaces import DenseSpace, Searchable
from gpucluster_backends.arrays import Csr
from gpucluster_backends.protocol import Backend, Points


@dataclass(eq=False)
class NeighborIndex:
    """Its parts are built when they are first needed, and stay where the backend made them."""

    space: Searchable
    search: str
    effort: Effort

    _tree: KDTree | None = field(default=None, init=False)
    _file: InvertedFile | None = field(default=None, init=False)
    _single: Points | None = field(default=None, init=False)
    """The points in float32: in the file's order, if there is one."""
    _probed: dict[int, Csr] = field(default_factory=dict, init=False)
    """The cells that meet, for each number of neighbours that has been asked for."""

    def __reduce__(self) -> tuple[Any, ...]:
        return NeighborIndex, (self.space, self.search, self.effort)

    def _shortlists(self, count: int) -> bool:
        return isinstance(self.space, DenseSpace) and not too_few_to_shortlist(self.space, count)

    def build(self, backend: Backend, count: int) -> None:
        """Make whatever queries for `count` neighbours still need."""
        space = self.space
        if prefers_tree(space, self.search):
            with backend.on_host("k-d tree"):
                self._tree = self._tree or build_tree(space)
        elif isinstance(space, DenseSpace) and self._shortlists(count):
            if probes_cells(space, self.search):
                self._file = self._file or build_inverted_file(backend, space)
                if count not in self._probed:
                    self._probed[count] = probed_cells(backend, space, self._file, count, self.effort)
            if self._single is None:
                points = space.in_float32() if self._file is None else self._file.points
                self._single = with_norms(backend.resident(points))

    def query(self, backend: Backend, queries: Searchable, count: int) -> Neighbors:
        """Find each query's `count` nearest items. Ties go to the smaller index."""
        self.build(backend, count)
        if self._tree is not None:
            with backend.on_host("k-d tree"):
                return search_tree(backend, self._tree, queries, count, None)
        if self._single is None or not self._shortlists(count):
            return search_tiles(backend, self.space, queries, count)
        assert isinstance(self.space, DenseSpace) and isinstance(queries, DenseSpace)
        single = Points(*map(backend.resident, self._single))
        if self._file is None:
            return query_exactly(backend, self.space, single, queries, count)
        probed = self._probed[count]
        return query_inverted_file(backend, self.space, self._file, single, probed, queries, count)
