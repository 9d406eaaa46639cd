"""Cut a pass over rows at places that depend on nothing but their number.

One process and any number of workers then work on the very same blocks, and round alike.
"""

_UNIT = 2048
"""Spans begin at multiples of this, as the batches of a Gram matrix do."""
_FEWEST, _LONGEST = 8, 65536


def row_spans(n_rows: int, most: int | None = None) -> list[slice]:
    """Return the spans. With `most`, neighbours are joined until there are no more than that."""
    step = min(_LONGEST, _UNIT * -(-n_rows // (_UNIT * _FEWEST)))
    if most is not None:
        step *= -(-n_rows // (step * most))
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
