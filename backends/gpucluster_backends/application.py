"""The further primitives that the application needs, for its markers and its second look."""

from abc import abstractmethod
from typing import NamedTuple

from gpucluster_backends.arrays import Device, entry_rows, is_sparse, namespace
from gpucluster_backends.protocol import Backend

RANK_BINS = 128


class RankTable(NamedTuple):
    """Approximate ranks. A value's bin follows from t / (1 + |t|), where t is its standard score."""

    centres: Device  # (features,)
    factors: Device  # (features,): one over the spread
    ranks: Device  # float32 (features, RANK_BINS): as shares of the items, less the rank of 0


class CountRanks(NamedTuple):
    """The same for the logs of shallow counts, whose bins are of one width and serve all features.

    Most of an item's counts are 1, so most of its ranks come from one row of the table.
    """

    bins_per_log: float
    ranks: Device  # float32 (RANK_BINS, features)


def rank_bins(values: Device, centres: Device, factors: Device) -> Device:
    scores = ((values - centres) * factors).astype("float32")
    return ((scores / (1 + abs(scores)) + 1) * (RANK_BINS / 2 - 1e-3)).astype("int64")


def count_bins(logs: Device, bins_per_log: float) -> Device:
    """Only 0 falls in the first bin."""
    xp = namespace(logs)
    return xp.minimum(xp.ceil(logs * bins_per_log), RANK_BINS - 1.0).astype("int64")


class ApplicationBackend(Backend):
    """Passes over the rows of a matrix by group. The functions and the estimators use none of them."""

    def group_products(self, rows: Device, groups: Device, vectors: Device) -> Device:
        """Multiply each dense or CSR row by the float64 `vectors[group]`."""
        return self.product(rows, self.xp.ascontiguousarray(vectors.T))[self.xp.arange(len(groups)), groups]

    def add_moments(self, rows: Device, groups: Device, factors: Device, sums: Device) -> None:
        """Add to the (groups, columns, 2) `sums` each row's entries, and their squares times its factor."""
        n_groups, width, _ = sums.shape
        if is_sparse(rows):
            owners, entries = entry_rows(rows), rows.data.astype("float64")
            cells = groups[owners].astype("int64") * width + rows.indices
            terms = (entries, entries * entries * factors[owners])
            found = [self.totals(cells, term, n_groups * width).reshape(n_groups, width) for term in terms]
        else:
            members = (self.xp.arange(n_groups)[:, None] == groups).astype("float64")
            entries = rows.astype("float64")
            found = [members @ entries, (members * factors) @ (entries * entries)]
        sums[:, :, 0] += found[0]
        sums[:, :, 1] += found[1]

    def count_by_bin(self, rows: Device, centres: Device, factors: Device) -> Device:
        """Count each column's stored values in its `rank_bins`, as (columns, RANK_BINS). Gaps stay out."""
        xp, width, entries = self.xp, rows.shape[1], rows.data if is_sparse(rows) else rows
        columns = rows.indices.astype("int64") if is_sparse(rows) else xp.arange(width)
        gaps = xp.isnan(entries)
        bins = rank_bins(xp.where(gaps, 0, entries), centres[columns], factors[columns])
        cells = xp.where(gaps, width * RANK_BINS, columns * RANK_BINS + bins).ravel()
        return self.totals(cells, xp.full(len(cells), 1.0), width * RANK_BINS + 1)[:-1].reshape(width, -1)

    @abstractmethod
    def add_binned(self, rows: Device, table: RankTable, groups: Device, sums: Device) -> None:
        """Add to the (groups, columns, 5) `sums`: the entries and their squares, the ranks and theirs,
        and the entries that are not 0. Gaps add nothing.
        """

    @abstractmethod
    def add_binned_counts(
        self, counts: Device, factors: Device, table: CountRanks, groups: Device, sums: Device
    ) -> None:
        """The same for the `logged_entries` of a CSR matrix."""

    @abstractmethod
    def own_columns(self, matrix: Device, groups: Device, places: Device, width: int) -> Device:
        """Move the entries of each CSR row to the columns `places[group]`, or drop them at −1."""
