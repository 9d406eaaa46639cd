"""See items as they were before a job scaled them to length 1.

That step helps the clustering, but it pushes centred items away from the middle, and so digs a hole in any
cloud. Valleys and tests would take the hole for a gap.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation.pca import components_of_rows, count_above_noise
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend


class Unscaling(NamedTuple):
    lengths: Host
    origin: Host
    axes: Host
    """(components, signals): the directions that stand above noise once the lengths are restored.

    A test on neighbours must keep to these. A valley need not, since it is measured on held-out items.
    """

    def restore(self, points: Host, items: Host) -> Host:
        return (points - self.origin) * self.lengths[items, None]


def learn_unscaling(backend: Backend, space: DenseSpace, lengths: Host, n_features: int) -> Unscaling:
    """`space` holds component scores of items that had these `lengths` in `n_features` features."""
    points, own = backend.resident(space.points), backend.to_device(lengths)
    # The items had mean 0 before they were scaled, which tells where the origin lay.
    origin = own @ points / max(float(lengths.sum()), 1e-300)

    def restored(rows: slice) -> Device:
        return (points[rows] - origin) * own[rows, None]

    # Scaling magnified the noise of the items in the middle, so the lesser components are theirs alone.
    whole = components_of_rows(backend, restored, len(space), space.n_features)
    whole = whole._replace(total_variance=float(np.square(lengths).mean()))
    count = count_above_noise(whole, len(space), n_features) or space.n_features
    return Unscaling(lengths, backend.to_host(origin), whole.leading(count).axes)
