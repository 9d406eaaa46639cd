"""Groups among so few items that a neighbourhood spans several of them, as replicates of conditions do."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform

from gpucluster.graph.partitions import renumbered
from gpucluster.preparation.pca import principal_scores
from gpucluster.structure import constants
from gpucluster_backends.arrays import Host


def find_replicates(distances: Host, n_dimensions: int, needed: int) -> Host | None:
    """Return the finest single-linkage partition whose groups are tight, given condensed `distances`."""
    merges = linkage(distances, "single")
    n_items = len(merges) + 1
    # The usual case, quickly: no group is narrower than its last merge, and none may be a single item.
    heights = merges[np.flatnonzero(merges[:, :2].min(axis=1) < n_items)[-1] :, 2]
    if not (heights[1:] > constants.BARELY_APART * heights[:-1]).any():
        return None
    square = squareform(distances)
    labels, widest = np.arange(n_items), 0.0
    for step, (left, right, height, _) in enumerate(merges):
        ratio = (
            constants.BARELY_APART
            if n_dimensions * step >= constants.MANY_COINCIDENCES + needed
            else constants.APART
        )
        if (
            n_dimensions * step >= needed
            and height > ratio * widest
            and np.bincount(labels)[labels].min() > 1
        ):
            return renumbered(labels)
        joined = np.flatnonzero((labels == left) | (labels == right))
        labels[joined] = n_items + step
        widest = max(widest, square[np.ix_(joined, joined)].max())
    return None


def find_replicates_in_components(points: Host, needed: int) -> Host | None:
    """Look in the items' own first components: m groups span m − 1, and every further one adds only noise."""
    scores, best = principal_scores(points - points.mean(axis=0), len(points) // 2)[0], None
    for count in range(1, min(len(points) // 2, scores.shape[1] + 1)):
        found = find_replicates(pdist(scores[:, :count]), count, needed)
        if found is not None and (best is None or found.max() >= best.max()):
            best = found
    return best
