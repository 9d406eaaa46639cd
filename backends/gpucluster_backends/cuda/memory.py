"""How much memory a device has for us, beside what the user's other work holds."""

from typing import Any, NamedTuple

_CRUMBS = 1 << 16
"""Bytes that the checks before a call may leave in the pool."""


class Memory(NamedTuple):
    """A device's memory at the start of a call."""

    total: int
    """The card's, or the limit of CuPy's pool. Tiles follow this, so that other jobs change no rounding."""
    free: int
    pool_is_in_use: bool
    """Whether CuPy's pool keeps blocks for the user's next arrays. It is then not ours to empty."""

    @classmethod
    def of(cls, cupy: Any, card: Any) -> "Memory":
        pool = cupy.get_default_memory_pool()
        free, total = card.mem_info
        if cupy.cuda.get_allocator() != pool.malloc:
            # The driver counts all of another allocator's pool, such as RMM's, as used. If too little of
            # that is free after all, the stage is tried again with less.
            return cls(total, total, pool_is_in_use=True)
        total = min(total, pool.get_limit() or total)
        return cls(total, min(total, free + pool.free_bytes()), pool.free_bytes() > _CRUMBS)
