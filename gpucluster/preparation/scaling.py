"""Classical scaling: coordinates for items that were given by their distances (Torgerson 1952, Gower 1968).

With coordinates, distances take the path of features, through components and the division of clouds.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.preparation.pca import FEWEST_COMPONENTS, GRAM_SIDE, Projection
from gpucluster_backends.arrays import Host

_NEARLY_EUCLIDEAN = 0.01
"""The negative eigenvalues' sum over the positive ones' that rounding explains."""
_ROWS_AT_ONCE = 1024


class Scaling(NamedTuple):
    """The map from an item's distances to its coordinates."""

    landmarks: Host
    """The items whose distances are used."""
    power: int
    """1 if the distances are taken as squares already, else 2."""
    axes: Host  # (landmarks, coordinates)
    offsets: Host

    def place(self, distances: Host, items: Host) -> Host:
        """Return the coordinates of some rows of a matrix of distances."""
        parts = np.split(items, range(_ROWS_AT_ONCE, len(items), _ROWS_AT_ONCE))
        blocks = [distances[np.ix_(part, self.landmarks)] ** self.power @ self.axes for part in parts]
        return np.vstack(blocks) - self.offsets

    def followed_by(self, projection: Projection) -> "Scaling":
        offsets = self.offsets @ projection.axes + projection.offsets
        return self._replace(axes=self.axes @ projection.axes, offsets=offsets)


def principal_coordinates(squared: Host) -> tuple[Host, Host]:
    """Return the falling eigenvalues, and the vectors, of the products that squared distances imply."""
    centred = squared - squared.mean(axis=0)
    values, vectors = np.linalg.eigh((centred.mean(axis=1, keepdims=True) - centred) / 2)
    signs = np.sign(vectors[abs(vectors).argmax(axis=0), np.arange(len(values))])
    return values[::-1], (vectors * signs)[:, ::-1]


def _count_dimensions(values: Host) -> int:
    """Errors give eigenvalues of both signs, so the negative ones tell which are real (Sibson 1979)."""
    return int((values > max(-2 * values[-1], 1e-9 * values[0])).sum())


def _is_euclidean(values: Host) -> bool:
    return bool(-values[values < 0].sum() <= _NEARLY_EUCLIDEAN * values[values > 0].sum())


def _count_features(values: Host, n_items: int) -> int:
    """Estimate how many features the distances came from, given the real eigenvalues.

    If there were more features than items, the eigenvalues of their noise lie on a semicircle, whose
    quartiles are 1.6 √(items / features) of its centre apart.
    """
    if len(values) < n_items - 2:
        return len(values)
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    estimate = n_items * (1.6 * middle / max(high - low, 1e-9 * middle)) ** 2
    return max(len(values), int(min(estimate, GRAM_SIDE)))


def learn_scaling(distances: Host, items: Host, *, always: bool = False) -> Scaling | None:
    """Find coordinates for some ascending items of a dense matrix of distances.

    Unless they are `always` wanted, there are none for shapes in a few dimensions, and for distances that no
    points have. Both are better used as given.
    """
    landmarks = np.sort(np.random.default_rng(0).permutation(items)[:GRAM_SIDE])
    among, power = distances[np.ix_(landmarks, landmarks)], 2
    values, vectors = principal_coordinates(among**2)
    if not always and _count_dimensions(values) < FEWEST_COMPONENTS:
        return None
    if not always and not _is_euclidean(values):
        # 1 − r and the Manhattan distance are squares of Euclidean distances, with the same neighbours.
        (values, vectors), power = principal_coordinates(among), 1
        if not _is_euclidean(values):
            return None
    values = values[: max(1, _count_dimensions(values))]
    axes = vectors[:, : len(values)] / (-2 * np.sqrt(values))
    if not always:
        from scipy.fft import dct  # few jobs need it

        # Principal axes never vary together. Turned by a cosine transform, they do as the features would.
        axes = dct(axes, type=4, n=_count_features(values, len(landmarks)), axis=1, norm="ortho")
    return Scaling(landmarks, power, axes, (among**power).mean(axis=0) @ axes)
