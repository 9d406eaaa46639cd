"""Many non-negative factorisations X ≈ Wᵀ H that advance together by multiplicative updates.

Runs of one rank k are stacked: W is (runs, k, items) and H is (runs, k, features), in float32.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import sparse

from gpucluster.stochastic.members import Draws, Member
from gpucluster_backends.arrays import Anywhere, Device, Host, densified
from gpucluster_backends.protocol import Backend

Loss = Literal["frobenius", "kullback_leibler"]
LOSSES = get_args(Loss)

_STEPS_PER_CHECK = 10
_FLOOR = np.float32(1e-12)
"""Keeps factors out of the denormal range, where a CPU is a hundred times slower."""


class Updates(NamedTuple):
    loss: str
    max_iter: int
    patience: int = 4
    """A run is finished when this many checks in a row find the same labels (Brunet et al. 2004)."""


class FactorisedMatrix(NamedTuple):
    """X in float32 with a mean near 1, and its transpose."""

    values: Anywhere
    transposed: Anywhere

    @classmethod
    def of(cls, values: Anywhere) -> "FactorisedMatrix":
        scaled = (values / (values.sum() / values.size or 1.0)).astype(np.float32)
        return cls(scaled, sparse.csr_array(scaled.T) if sparse.issparse(scaled) else None)

    def combine(self, backend: Backend, factors: Device, *, items: bool) -> Device:
        """Return factors @ X, which combines `items`, or factors @ Xᵀ."""
        flat = factors.reshape(-1, factors.shape[2])
        if self.transposed is None:
            values = backend.resident(self.values)
            product = flat @ (values if items else values.T)
        else:
            product = (backend.resident(self.transposed if items else self.values) @ flat.T).T
        return product.reshape(*factors.shape[:2], -1)

    def rows(self, backend: Backend, part: slice) -> Device:
        return densified(backend.resident(self.values)[part])


def _flipped(factors: Device) -> Device:
    return factors.transpose(0, 2, 1)


def frobenius_step(backend: Backend, table: FactorisedMatrix, w: Device, h: Device, learnt: Device) -> None:
    """Update H from the `learnt` items, then W for all."""
    seen = w * learnt
    for factor, other, items in ((h, seen, True), (w, h, False)):
        below = (other @ _flipped(other)) @ factor
        below += _FLOOR
        factor *= backend.xp.divide(table.combine(backend, other, items=items), below, out=below)


def kullback_leibler_step(
    backend: Backend, table: FactorisedMatrix, w: Device, h: Device, learnt: Device
) -> None:
    """The same for the Kullback-Leibler loss, with X / (Wᵀ H) formed a few items at a time."""
    parts, seen = backend.tiles(w.shape[2], 64 * h.shape[0] * h.shape[2]), w * learnt

    def ratios(part: slice) -> Device:
        model = _flipped(w[:, :, part]) @ h
        model += _FLOOR
        return backend.xp.divide(table.rows(backend, part), model, out=model)

    h *= sum(seen[:, :, part] @ ratios(part) for part in parts) / (seen.sum(axis=2, keepdims=True) + _FLOOR)
    totals = h.sum(axis=2, keepdims=True) + _FLOOR
    for part in parts:
        w[:, :, part] *= (h @ _flipped(ratios(part))) / totals


def _factorise(
    backend: Backend, table: FactorisedMatrix, updates: Updates, draws: Draws, members: tuple[Member, ...]
) -> Host:
    xp, (n_items, n_features), k = backend.xp, table.values.shape, members[0].k
    start = np.array(
        [draws.generator(member).random((k, n_items + n_features), np.float32) for member in members]
    )
    learnt, seen = (
        backend.to_device(mask[:, None, :])
        for mask in (draws.items(members, n_items), draws.features(members, n_features))
    )
    w, h = backend.to_device(start[:, :, :n_items].copy()), backend.to_device(start[:, :, n_items:]) * seen
    step = frobenius_step if updates.loss == "frobenius" else kullback_leibler_step
    labelings = np.full((len(members), n_items), -1, np.min_scalar_type(-k))
    active, unchanged = np.arange(len(members)), np.zeros(len(members), int)
    for done in range(0, updates.max_iter, _STEPS_PER_CHECK):
        for _ in range(min(_STEPS_PER_CHECK, updates.max_iter - done)):
            step(backend, table, w, h, learnt)
        w, h = xp.maximum(w, _FLOOR), xp.maximum(h, _FLOOR) * seen
        # An item goes to its largest coefficient, with the factors at unit length.
        labels = backend.to_host((w * xp.sqrt((h * h).sum(axis=2, keepdims=True))).argmax(axis=1))
        unchanged = np.where((labels == labelings[active]).all(axis=1), unchanged + 1, 0)
        labelings[active] = labels
        if not (going := unchanged < updates.patience).any():
            break
        if not going.all():
            rows = backend.to_device(np.flatnonzero(going))
            w = w[rows]
            h = h[rows]
            learnt = learnt[rows]
            seen = seen[rows]
            active = active[going]
            unchanged = unchanged[going]
    return labelings


def nmf_labelings(
    backend: Backend, table: FactorisedMatrix, updates: Updates, draws: Draws, members: tuple[Member, ...]
) -> tuple[Host]:
    """Return (runs, items) labels for runs of one rank."""
    # Stacks are a small part of a tile, so that on a CPU they stay in cache.
    per_run = 128 * members[0].k * sum(table.values.shape)
    if updates.loss != "frobenius":
        per_run += 64 * table.values.shape[1] * min(64, table.values.shape[0])
    stacks = backend.tiles(len(members), per_run)
    return (
        np.concatenate(
            backend.each(lambda part: _factorise(backend, table, updates, draws, members[part]), stacks)
        ),
    )
