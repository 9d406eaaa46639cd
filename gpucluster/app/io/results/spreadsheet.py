"""Write and read back tables whose text a spreadsheet must not run as a formula."""

import re
from collections.abc import Collection, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from gpucluster_backends.arrays import Host

_FORMULA = re.compile(r"'*\s*(?:[=@]|[-+](?!\d*\.?\d+$))|'*[\t\r]")
_ODD_START = re.compile(r"\n[-+=@'\s]")
_POWERS = 10 ** np.arange(8, -1, -1, dtype=np.uint32)
_LINES = 50_000
_QUOTED = re.compile(r'["\t\r\n]')


def as_text(cells: Iterable[str]) -> list[str]:
    """Put an apostrophe before text that, apostrophes aside, starts like a formula."""
    cells = list(cells)
    if not _ODD_START.search("\n" + "\n".join(cells)):  # one look serves a million plain ids
        return cells
    return [f"'{cell}" if _FORMULA.match(cell) else cell for cell in cells]


def as_typed(cells: Iterable[str]) -> list[str]:
    """Undo `as_text`."""
    return [cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell for cell in cells]


def _quoted(cells: Iterable[str]) -> list[str]:
    cells = list(cells)
    text = "".join(cells)
    if not any(mark in text for mark in '"\t\r\n'):
        return cells
    return ['"' + cell.replace('"', '""') + '"' if _QUOTED.search(cell) else cell for cell in cells]


def _spelt(column: pd.Series) -> list[str]:
    """Spell each distinct value once; a missing one is an empty cell."""
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "f":
        words = [f"{value:.9g}" for value in distinct.tolist()]
    else:
        words = _quoted(map(str, distinct.tolist()))
    return np.array([*words, ""], object)[codes].tolist()


def write_tsv(table: pd.DataFrame, path: Path | TextIO, text_columns: Collection[str]) -> None:
    """Write a table without its index. pandas takes four times as long."""
    with (
        path.open("w", encoding="utf-8", newline="") if isinstance(path, Path) else nullcontext(path) as file
    ):
        file.write("\t".join(_quoted(map(str, table.columns))) + "\n")
        for start in range(0, len(table), _LINES):
            columns = [
                _quoted(as_text(column.tolist())) if name in text_columns else _spelt(column)
                for name, column in table.iloc[start : start + _LINES].items()
            ]
            rows = zip(*columns, strict=True)
            file.write("\n".join(map("\t".join, rows)) + "\n")


def _share_lines(shares: Host) -> list[bytes]:
    """Spell rows of numbers from 0 to 1, to nine decimals. pandas takes thirty times as long."""
    whole = np.rint(shares.clip(0, 1) * 1e9).astype(np.uint32).ravel()
    (inner,) = np.nonzero((whole > 0) & (whole < 10**9))  # most shares are a plain 0
    digits = (whole[inner, None] // _POWERS % 10).astype(np.uint8)
    n_digits = 9 - (digits[:, ::-1] > 0).argmax(axis=1)
    lengths = np.full(len(whole), 2)  # a separator and a digit
    lengths[inner] += 1 + n_digits
    starts = np.cumsum(lengths) - lengths
    text = np.full(lengths.sum(), ord("0"), np.uint8)
    text[starts] = ord("\t")
    text[starts[:: shares.shape[1]]] = ord("\n")
    text[starts[whole == 10**9] + 1] = ord("1")
    text[starts[inner] + 2] = ord(".")
    is_needed = np.arange(9) < n_digits[:, None]
    text[(starts[inner, None] + 3 + np.arange(9))[is_needed]] += digits[is_needed]
    return text.tobytes().split(b"\n")[1:]


def write_shares(table: pd.DataFrame, path: Path) -> None:
    """Write a table of memberships, indexed by id."""
    ids = _quoted(as_text(table.index.tolist()))
    shares, step = table.to_numpy(), max(1, 50_000 // table.shape[1])
    with path.open("wb") as file:
        file.write("\t".join(["id", *table.columns]).encode() + b"\n")
        for start in range(0, len(ids), step):
            lines = zip(ids[start : start + step], _share_lines(shares[start : start + step]), strict=True)
            file.write(b"".join(b"%s\t%s\n" % (name.encode(), line) for name, line in lines))


def read_tsv(path: Path, text_columns: list[str]) -> pd.DataFrame:
    table = pd.read_csv(path, sep="\t", converters=dict.fromkeys(text_columns, str), encoding="utf-8-sig")
    return table.assign(**{name: as_typed(table[name]) for name in text_columns if name in table})


def read_numbers(path: Path) -> pd.DataFrame:
    """Read a table of floats whose first column numbers its rows, and whose other names may repeat."""
    cells = pd.read_csv(
        path, sep="\t", header=None, dtype=str, keep_default_na=False, encoding="utf-8-sig"
    ).to_numpy()
    return pd.DataFrame(cells[1:, 1:].astype(float), columns=as_typed(cells[0, 1:]))
