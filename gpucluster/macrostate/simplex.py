"""Representatives and the first (PCCA) solution (2009: section III B and Appendix C).

`vectors` holds the m slow modes as columns, and `mixing` is the papers' M, with a row for each
cluster: memberships = vectors @ mixing.T.
"""

import numpy as np

from gpucluster_backends.arrays import Host


def representatives(vectors: Host) -> Host:
    """Pick m items greedily so that their simplex has nearly the largest volume."""
    points = vectors[:, 1:]
    start = np.square(points).sum(axis=1).argmax()
    chosen = [np.square(points - points[start]).sum(axis=1).argmax()]
    # Gram-Schmidt: the paper's projector is right only for orthogonal differences.
    offsets = points - points[chosen[0]]
    for _ in range(points.shape[1]):
        lengths = np.einsum("ij,ij->i", offsets, offsets)
        chosen.append(lengths.argmax())
        direction = offsets[chosen[-1]] / np.sqrt(lengths[chosen[-1]])
        offsets -= np.outer(offsets @ direction, direction)
    return np.array(chosen)


def first_solution(vectors: Host) -> Host:
    """Return the M that gives each representative wholly to its own cluster (equation 25)."""
    return np.linalg.inv(vectors[representatives(vectors)]).T


def made_feasible(vectors: Host, mixing: Host) -> Host:
    """Shift each cluster's memberships until none is negative, and rescale them to sum to 1."""
    shifted = mixing.copy()
    shifted[:, 0] -= (vectors @ mixing.T).min(axis=0)
    return shifted / shifted[:, 0].sum()


def certainties(mixing: Host) -> Host:
    """Equation 13, which the orthonormal modes reduce to M alone."""
    return np.square(mixing).sum(axis=1) / mixing[:, 0]


def uncertainty(mixing: Host) -> float:
    """Φ, equation 14; infinite once a cluster has collapsed."""
    return float(-np.log(certainties(mixing)).sum()) if mixing[:, 0].min() > 1e-12 else np.inf
