"""GMT files: on each line a set's name, a description, and its genes."""

import re
from pathlib import Path

from gpucluster.app.io.text.encodings import ReadError, as_utf8, unpacked
from gpucluster.app.io.text.layout import split


def read_gene_sets(path: Path, encoding: str | None, notes: list[str]) -> dict[str, list[str]]:
    """Return each set's cells after its name.

    The description stays, since a typed list may have a gene there.
    """
    text = as_utf8(unpacked(path), encoding, notes).decode()
    lines = [
        line for line in text.split("\n") if line.strip(" \t,;") and not re.match(r'#|"?sep=."?\s*$', line)
    ]
    mark = next((mark for mark in "\t;," if 2 * sum(mark in line for line in lines) > len(lines)), " ")
    sets: dict[str, list[str]] = {}
    for line in lines:
        name, *genes = (cell.strip() for cell in split(line, mark))
        sets.setdefault(name, []).extend(gene for gene in genes if gene)
    if not any(sets.values()):
        raise ReadError(
            "It holds no gene sets. Each line needs a name, a description and the genes, parted by tabs."
        )
    return sets
