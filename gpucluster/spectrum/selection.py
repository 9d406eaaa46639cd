"""SciPy's names for the parts of a spectrum, as searches for the eigenvalues of the largest merit."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from gpucluster.spectrum.lanczos import Aim, Eigenpairs
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

Which = Literal["LA", "SA", "LM", "SM", "BE"]
WHICH = get_args(Which)

Search = Callable[[float, Aim, int, Host | None], Eigenpairs]
"""Takes a sign for the operator, an aim, a number of pairs, and the rows of vectors to leave out."""


def _nearness_to_zero(values: Host) -> Host:
    return -abs(values)


def select(backend: Backend, search: Search, which: str, count: int, start: Host | None) -> Eigenpairs:
    """Return the operator's own eigenvalues, in any order."""
    if which == "BE" and count > 1:
        high = search(1.0, Aim(start=start), count - count // 2, None)
        low = search(-1.0, Aim(start=start, seed=1), count // 2, backend.to_host(high.vectors))
        vectors = backend.xp.concatenate([high.vectors, low.vectors])
        return Eigenpairs(np.append(high.values, -low.values), vectors, max(high.residual, low.residual))
    sign = -1.0 if which == "SA" else 1.0
    merit = np.abs if which == "LM" else _nearness_to_zero if which == "SM" else np.positive
    pairs = search(sign, Aim(merit, start), count, None)
    return pairs._replace(values=sign * pairs.values)
