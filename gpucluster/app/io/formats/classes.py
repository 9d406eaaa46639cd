"""GenePattern's CLS files, which give the class of each sample."""

import re

import pandas as pd

from gpucluster.app.io.table import numbered
from gpucluster.app.io.text.encodings import ReadError


def is_cls(text: bytes) -> bool:
    return re.match(rb'\s*"?\d+[ \t]+\d+[ \t]+1"?\s*\n\s*"?#', text[:200]) is not None


def parse_cls(text: bytes) -> pd.DataFrame:
    """Return the column `class`, with a row for each sample."""
    if not is_cls(text):
        raise ReadError(
            "A CLS file starts with 'samples classes 1' and then '# name name ...'. Only categorical ones "
            "are read."
        )
    sizes, names, *rest = (
        re.sub(r"^\s*#", "", line.replace('"', "")).split()
        for line in filter(str.strip, text.decode().split("\n"))
    )
    tokens = [token for line in rest for token in line]
    distinct = list(dict.fromkeys(tokens))
    if len(tokens) != int(sizes[0]) or len(distinct) > len(names):
        raise ReadError(
            f"The CLS file promises {sizes[0]} samples in {len(names)} classes, but holds {len(tokens)} in "
            f"{len(distinct)}."
        )
    if set(distinct) <= set(names):
        meaning = dict(zip(names, names, strict=True))
    elif set(distinct) <= set(map(str, range(len(names)))):
        meaning = {str(number): name for number, name in enumerate(names)}
    else:  # any other symbols stand for the names in order of first appearance
        meaning = dict(zip(distinct, names, strict=False))
    return pd.DataFrame({"class": [meaning[token] for token in tokens]}, numbered(len(tokens)))
