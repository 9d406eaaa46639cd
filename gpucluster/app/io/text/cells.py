"""What the cells of a table mean: numbers in any usual spelling, missing values, and text."""

import re

import numpy as np
import pandas as pd

from gpucluster_backends.arrays import Host

_SPELLINGS = ("na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "nd", "n.d.", "<na>")
_NOT_DETECTED = ("filtered", "undetermined", "not detected", "no ct", "n.q.", "bdl", "<lod", "<loq", "<lloq")
_SPREADSHEET_ERRORS = ("#n/a", "#na", "#nv", "#num!", "#value!", "#div/0!", "#null!", "#ref!")
MISSING = frozenset({"", "-", "--", "–", "—", ".", "?", *_SPELLINGS, *_NOT_DETECTED, *_SPREADSHEET_ERRORS})
"""In lower case; any case is accepted."""

_PLACEHOLDER = re.compile(
    r"NA|na|(?i:n/a|n\.a\.|<na>|'?---?|not[ _](?:available|applicable|reported|evaluated|allowed to collect)"
    r"|\[(?:not (?:available|applicable|reported|evaluated)|unknown|discrepancy|completed|pending)\])"
    r"|NaN|nan|NULL"
)
"""The gaps of R, pandas, TCGA, GDC and cBioPortal. Na is sodium, and null a genotype."""

MISSING_AS_TYPED = sorted({form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"})

_SPACES = " \u00a0\u202f'’"
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
"""As East Asian keyboards type them."""


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, groups = re.escape(decimal), re.escape(_SPACES + ("," if decimal == "." else "."))
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)"
    return re.compile(
        rf"[-+−]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf(?:inity)?)",
        re.IGNORECASE | re.ASCII,
    )


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}
_PLAIN = {
    ".": str.maketrans({"−": "-", **dict.fromkeys(_SPACES + ",")}),
    ",": str.maketrans({"−": "-", ",": ".", **dict.fromkeys(_SPACES + ".")}),
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_placeholder(cell: str) -> bool:
    """Tell whether an annotation's trimmed text means a gap, even among words."""
    return _PLACEHOLDER.fullmatch(cell) is not None or cell.lower() in _SPREADSHEET_ERRORS


def is_number(cell: str, decimals: str = ".,") -> bool:
    cell = cell.strip().translate(_FULL_WIDTH)
    return any(_NUMBER[decimal].fullmatch(cell) for decimal in decimals)


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def numbers(column: pd.Series, decimal: str) -> tuple[Host, Host]:
    """Return a text column as floats, and a mask of the cells that are neither numbers nor missing."""
    codes, cells = pd.factorize(column)
    values, words = np.full(len(cells) + 1, np.nan), np.zeros(len(cells) + 1, bool)
    for at, cell in enumerate(map(str, cells)):
        if is_number(cell, decimal):
            values[at] = float(cell.strip().translate(_FULL_WIDTH).translate(_PLAIN[decimal]))
        else:
            words[at] = not is_missing(cell)
    return values[codes], words[codes]
