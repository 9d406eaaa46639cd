"""Ids that hold a shorter one: TCGA's barcodes, and the names of arrays' files."""

import re
import statistics
from collections.abc import Callable, Iterable

_BARCODE = re.compile(r"(?i)TCGA[-._][0-9A-Z]{2}[-._][0-9A-Z]{4}(?:[-._].*)?")
_PATIENT_LETTERS = 12
_BARCODE_LEVELS = {_PATIENT_LETTERS: "patient", 15: "sample", 16: "vial", 20: "portion", 28: "aliquot"}
"""By the letters that a barcode has up to there."""
_ACCESSION = re.compile(r"(?i)(?:.*[/\\])?(GSM\d+)(?:\D.*)?")
_ARRAY_FILE = re.compile(r"(?i)(?:.*[/\\])?(.+?)\.cel(?:\.gz)?")


def _cut_barcode(name: str, n_letters: int) -> str:
    return re.sub(r"[._]", "-", name[:n_letters]).upper() if _BARCODE.fullmatch(name) else name


def patient_barcodes(ids: list[str]) -> list[str]:
    """Cut each of TCGA's barcodes to its patient, and leave other ids as they are."""
    return [_cut_barcode(name, _PATIENT_LETTERS) for name in ids]


def _usual_letters(names: Iterable[str]) -> int:
    lengths = [len(name) for name in names if _BARCODE.fullmatch(name)]
    return statistics.mode(lengths) if lengths else 0


def _part_matched_by(pattern: re.Pattern[str]) -> Callable[[str], str]:
    return lambda name: found[1] if (found := pattern.fullmatch(name)) else name


def reductions(ids: list[str], keys: list[str]) -> dict[str, Callable[[str], str]]:
    """Return the ways to cut both the items' ids and a table's keys, each under the words that state it.

    Barcodes are cut only as far as the shorter side. Else a normal tissue would get its tumour's row.
    """
    found = {}
    shorter = min(_usual_letters(ids), _usual_letters(keys))
    if levels := [n_letters for n_letters in _BARCODE_LEVELS if n_letters <= shorter]:
        how = f", as barcodes of the same {_BARCODE_LEVELS[levels[-1]]}"
        found[how] = lambda name: _cut_barcode(name, levels[-1])
    for how, pattern in ((", without .CEL", _ARRAY_FILE), (", by the GSM accession", _ACCESSION)):
        if any(map(pattern.fullmatch, [*ids[:100], *keys[:100]])):
            found[how] = _part_matched_by(pattern)
    return found
