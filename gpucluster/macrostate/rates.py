"""Rates between items: the papers' Γ (2009: equation 10 and Appendix A)."""

from typing import NamedTuple

import numpy as np
from scipy.special import wrightomega

from gpucluster.execution.run import Run
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster.graph.edges import matrix_components, symmetric_matrix
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.radius import radius_graph, share_within
from gpucluster.graph.search import search_tiles
from gpucluster.graph.spaces import Space
from gpucluster.spectrum.modes import Chain
from gpucluster_backends.arrays import Anywhere, Device, Host, entry_rows, fetch, is_sparse
from gpucluster_backends.formulas import diffusion_rate
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

_RANGE = np.finfo(float).eps ** 0.25
_DENSE_FROM = 0.4


class RateLaw(NamedTuple):
    """Rates as a function of distance, cut off above `high`. Those up to `low` connect nothing."""

    variance: float
    low: float
    high: float

    def __call__(self, distances: Anywhere) -> Anywhere:
        return diffusion_rate(distances, self.variance, self.high)

    def reach(self, rate: float) -> float:
        """Return the distance at which the rate falls to `rate`."""
        return float(np.sqrt(2 * self.variance * wrightomega(-np.log(2 * self.variance * rate))))


def rate_law(backend: Backend, space: Space, nearest: Host) -> RateLaw:
    """Place the cut-offs around γ_mid, shifted when only one of them would bite."""
    nearest = nearest[np.isfinite(nearest)]
    law = RateLaw(float(np.square(nearest).mean()) if nearest.any() else 1.0, 0.0, np.inf)
    middle = float(law(np.median(nearest[nearest > 0]) if nearest.any() else 1.0))
    fastest = float(law(nearest.min(initial=1e150)))
    too_slow = share_within(backend, space, law.reach(middle * _RANGE)) < 1
    if too_slow and fastest < middle / _RANGE:
        middle = fastest * _RANGE
    elif not too_slow and fastest > middle / _RANGE:
        middle = float(law(float(distance_matrix(backend, space).max()))) / _RANGE
    return law._replace(low=middle * _RANGE, high=middle / _RANGE)


def _is_dense(backend: Backend, space: Space, law: RateLaw) -> bool:
    """Choose how to store Γ, and refuse it if it cannot fit."""
    n_items, share = len(space), share_within(backend, space, law.reach(law.low / 10))
    require_memory(
        n_items**2 * (24 if share > _DENSE_FROM else 48 * share),
        f"The papers' rate matrix, which links {share:.0%} of all pairs of these {n_items:,} items,",
        "Use affinity='neighbors', which needs memory only in proportion to the items.",
    )
    return share > _DENSE_FROM


def _refuse_early(backend: Backend, space: Space) -> None:
    """See from a sample whether Γ cannot fit, before the search over all items."""
    sample = np.arange(0, len(space), len(space) // 64)
    nearest = search_tiles(backend, space, space.queries(sample), 1, sample).distances[:, 0]
    if len(nearest := nearest[np.isfinite(nearest) & (nearest > 0)]):
        law = RateLaw(float(np.square(nearest).mean()), 0.0, np.inf)
        _is_dense(backend, space, law._replace(low=float(law(np.median(nearest))) * _RANGE))


def _rates(backend: Backend, space: Space, law: RateLaw) -> Device:
    xp, n_items, radius = backend.xp, len(space), law.reach(law.low / 10)
    if not _is_dense(backend, space, law):
        edges = radius_graph(backend, space, radius)
        return symmetric_matrix(backend, edges.weighted(law(edges.values)))
    rates = distance_matrix(backend, space)
    backend.diffusion_rates(rates, law.variance, law.high, radius)
    rates[xp.arange(n_items), xp.arange(n_items)] = 0.0
    return rates


def diffusion_rates(run: Run, space: Space) -> tuple[Anywhere, float]:
    """Return the off-diagonal rates, dense or CSR, and the threshold for connected components."""
    if len(space) > 10_000:
        run.stage("rates", _refuse_early, space)
    nearest = fetch(nearest_neighbors(run, space, 1).distances[:, 0])
    law = run.stage("rates", rate_law, space, nearest)
    return run.stage("rates", _rates, space, law), law.low


def _clear_between(backend: Backend, rates: Anywhere, roots: Host) -> Device:
    """Clear the rates between components. A dense matrix is changed in place, which is safe to repeat."""
    xp, own, parts = backend.xp, backend.resident(rates), backend.to_device(roots)
    if is_sparse(own):
        rows = entry_rows(own)
        (kept,) = xp.nonzero((parts[rows] == parts[own.indices]) & (own.data > 0))
        return backend.assemble(rows[kept], own.indices[kept], own.data[kept], own.shape)
    for tile in backend.tiles(len(roots), 16 * len(roots)) if roots.any() else ():
        own[tile] = xp.where(parts[tile, None] == parts, own[tile], 0.0)
    return own


def papers_chain(run: Run, space: Space) -> tuple[Chain, Host]:
    """Return the papers' diffusion where it was built, and the root of each item's component."""
    rates, threshold = diffusion_rates(run, space)
    roots = run.stage("components", matrix_components, rates, threshold)
    return Chain(run.stage("rates", _clear_between, rates, roots), np.ones(len(space))), roots
