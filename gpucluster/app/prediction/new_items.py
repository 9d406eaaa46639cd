"""New values, read as the fitted features and on their scale."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gpucluster.app.cohorts.platforms import Platform
from gpucluster.app.prediction.assigner import Assigner
from gpucluster.app.prediction.rescaling import Rescaling
from gpucluster.preparation.steps import Steps
from gpucluster_backends.arrays import Anywhere, Device, Host, HostMatrix, take_rows
from gpucluster_backends.protocol import Backend


def in_fitted_order(values: HostMatrix, places: Host, absent: Host) -> HostMatrix:
    """Put the columns in the fitted order. The `absent` ones that are needed become missing values."""
    if not sparse.issparse(values):
        return np.where(places >= 0, values[:, places], np.nan)
    (found,), n_items = np.nonzero(places >= 0), values.shape[0]
    moves = sparse.csr_array((np.ones(len(found)), (places[found], found)), (values.shape[1], len(places)))
    gaps = (
        np.full(n_items * len(absent), np.nan),
        np.tile(absent, n_items),
        np.arange(n_items + 1) * len(absent),
    )
    return sparse.csr_array(values @ moves + sparse.csr_array(gaps, (n_items, len(places))))


@dataclass(frozen=True, eq=False)
class NewItems:
    model: Assigner
    values: Anywhere
    places: Host
    rescaling: Rescaling | None = None
    platform: Platform | None = None

    @property
    def steps(self) -> Steps:
        """The absent features' counts are absent from the totals too."""
        steps = self.model.steps
        if self.platform is not None:  # its blocks are on the scale of the logs already
            return replace(steps, log=False, total=0.0, depth=None)
        return replace(steps, total=steps.total * (1 - steps.shares[self.places < 0].sum()))

    def block(self, backend: Backend, rows: slice | Host) -> HostMatrix:
        kept = self.model.steps.features
        block = in_fitted_order(take_rows(self.values, rows), self.places, kept[self.places[kept] < 0])
        if self.platform is not None:
            return self.platform.applied(block)
        if self.rescaling is not None:
            block = self.rescaling.of(block)
        if self.model.conversion is not None:
            block = backend.to_host(self.model.conversion.applied(backend, block))
        return block if self.model.steps.dense else sparse.csr_array(block)

    def points(self, backend: Backend, block: HostMatrix) -> tuple[Host, Device]:
        """Return the rows that the metric can use, and their places in its space."""
        rows = self.steps.dense_rows(backend, block, slice(None))
        usable = np.flatnonzero(self.model.metric.usable(rows))
        return usable, self.model.metric.embed(rows[backend.to_device(usable)]).points if len(
            usable
        ) else rows[:0]
