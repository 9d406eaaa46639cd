"""Write and read back tables whose text a spreadsheet must not run as a formula."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

_FORMULA = re.compile(r"'*\s*(?:[=@]|[-+](?!\d*\.?\d+$))|'*[\t\r]")


def as_text(cells: Iterable[str]) -> list[str]:
    """Put an apostrophe before text that, apostrophes aside, starts like a formula."""
    return [f"'{cell}" if _FORMULA.match(cell) else cell for cell in cells]


def as_typed(cells: Iterable[str]) -> list[str]:
    """Undo `as_text`."""
    return [cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell for cell in cells]


def write_tsv(table: pd.DataFrame, path: Path, text_columns: Iterable[str]) -> None:
    safe = table.assign(**{name: as_text(table[name]) for name in text_columns})
    safe.to_csv(path, sep="\t", index=False, float_format="%.9g", lineterminator="\n", encoding="utf-8")


def read_tsv(path: Path, text_columns: list[str]) -> pd.DataFrame:
    table = pd.read_csv(path, sep="\t", converters=dict.fromkeys(text_columns, str), encoding="utf-8-sig")
    return table.assign(**{name: as_typed(table[name]) for name in text_columns if name in table})
