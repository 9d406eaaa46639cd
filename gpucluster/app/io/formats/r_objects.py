"""R's serialised objects, converted only as far as they are asked for.

rdata parses the file. Its own converter would stop at a promise or a function anywhere in a workspace,
and keeps only one of two columns of one name.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.io.table import LONGEST_UNSTORED
from gpucluster_backends.arrays import Host

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3
"""Flags of a string."""
_NUMBERS = ("LGL", "INT", "REAL")
_DEEPEST = 8


class RObject:
    """One of rdata's parsed objects; R's NULL for None. What is absent from it is NULL too."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        while parsed is not None and parsed.info.type.name in ("REF", "PROM"):
            # A promise holds its value first, if that has been computed.
            parsed = parsed.referenced_object if parsed.info.type.name == "REF" else parsed.value[0]
        self._parsed, self._encoding = parsed, encoding
        self.type = "NILVALUE" if parsed is None else parsed.info.type.name

    def _wrap(self, parsed: Any) -> "RObject":
        return RObject(parsed, self._encoding)

    def _text(self, string: Any) -> str | None:
        if string.value is None:
            return None
        flags = string.info.gp
        encoding = "utf-8" if flags & _UTF_8 else "latin-1" if flags & _LATIN_1 else self._encoding
        try:
            return string.value.decode(encoding)
        except UnicodeDecodeError:  # format 2 does not record the writer's code page
            return string.value.decode("cp1252", errors="replace")

    def _pairs(self) -> Iterator[tuple[str, "RObject"]]:
        link = self
        while link.type == "LIST":
            tag = self._wrap(link._parsed.tag)
            name = self._text(tag._parsed.value) if tag.type == "SYM" else None
            yield name or "", self._wrap(link._parsed.value[0])
            link = self._wrap(link._parsed.value[1])

    def attribute(self, *names: str) -> "RObject":
        """Return an attribute or a slot; given several names, that of one within another."""
        attributes = self._wrap(None if self._parsed is None else self._parsed.attributes)
        found = dict(attributes._pairs()).get(names[0], self._wrap(None))
        return found.attribute(*names[1:]) if names[1:] else found

    def __bool__(self) -> bool:
        return self.type not in ("NILVALUE", "SYM")  # an empty slot holds a symbol

    @property
    def classes(self) -> list[str]:
        return self.attribute("class").names()

    def items(self) -> list[tuple[str, "RObject"]]:
        """Return the named entries of a list, a workspace or an environment. Names may repeat or be empty."""
        if self.type == "ENV":
            stored = self._parsed.value
            buckets = [self._wrap(stored.frame), *(own for _, own in self._wrap(stored.hash_table).items())]
            return sorted((pair for bucket in buckets for pair in bucket._pairs()), key=lambda pair: pair[0])
        if self.type != "VEC":
            return list(self._pairs())
        entries = list(map(self._wrap, self._parsed.value))
        return list(zip(self.attribute("names").names() or [""] * len(entries), entries, strict=True))

    def names(self) -> list[str]:
        """Return a vector of strings, with NA spelt out; nothing for any other object."""
        if self.type != "STR":
            return []
        return ["NA" if text is None else text for text in map(self._text, self._parsed.value)]

    @property
    def is_numeric(self) -> bool:
        return self.type in _NUMBERS

    def numbers(self) -> Host:
        """Return a numeric vector, as floats with NaN if it has any NA."""
        values = self._parsed.value if self.is_numeric else np.empty(0, int)
        if "integer64" in self.classes:  # stored as the bits of a double
            values = np.ma.masked_equal(np.asarray(values, np.float64).view(np.int64), np.iinfo(np.int64).min)
        return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.attribute("dim").numbers()))

    def column(self) -> Any:
        """Return a plain vector, a factor or dates as pandas holds them; None for anything else."""
        classes = self.classes
        if "Rle" in classes:
            if (lengths := self.attribute("lengths").numbers()).sum(dtype=float) > LONGEST_UNSTORED:
                return None
            return pd.Series(self.attribute("values").column()).repeat(lengths).array
        if self.type == "STR":
            return np.array(list(map(self._text, self._parsed.value)), object)
        if not self.is_numeric:
            return None
        if "factor" in classes:
            levels = np.array([None, *self.attribute("levels").names()], object)
            codes = np.nan_to_num(self.numbers()).astype(int)
            if ((codes < 0) | (codes >= len(levels))).any():
                raise ValueError("a factor has a code beyond its levels")
            return pd.Categorical(levels[codes], pd.unique(levels[1:]))
        if "Date" in classes or "POSIXct" in classes:
            seconds = self.numbers() * (86400.0 if "Date" in classes else 1.0)
            return pd.to_datetime(seconds, unit="s", errors="coerce")
        return self.numbers()

    def most_numbers(self, depth: int = _DEEPEST) -> int:
        """Return the size of the largest matrix or table that lies anywhere within."""
        if self.is_numeric:
            return len(self._parsed.value) if len(self.shape) == 2 else 0
        if "data.frame" in self.classes:
            return sum(len(own.numbers()) for _, own in self.items() if own.is_numeric)
        if self.attribute("Dim"):
            return int(np.prod(self.attribute("Dim").numbers(), dtype=float))
        if self.type not in ("VEC", "S4", "ENV") or not depth:
            return 0
        parts = [*self.items(), *self._wrap(self._parsed.attributes)._pairs()]
        return max((part.most_numbers(depth - 1) for _, part in parts), default=0)
