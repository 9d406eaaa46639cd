"""One file for each sample, as salmon, kallisto, RSEM, HTSeq and STAR write them."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.io.formats.archives import is_clutter
from gpucluster.app.io.ownership import read_record
from gpucluster.app.io.table import ReadOptions, Table, common_start
from gpucluster.app.io.text.cells import MISSING_AS_TYPED, is_number
from gpucluster.app.io.text.encodings import Guess, ReadError, as_utf8, first_bytes, require_size, unpacked
from gpucluster.app.io.text.layout import guess_delimiter, split, trimmed
from gpucluster.app.io.text.rows import TALLY
from gpucluster.sentences import listing

_PLAIN = "a list of ids and values"
_STRANDED = 0.8
"""A library is stranded if one strand has this share of the reads."""
_NAMED = {
    ("name", "effectivelength", "numreads"): "salmon",
    ("target_id", "eff_length", "est_counts"): "kallisto",
    ("gene_id", "transcript_id(s)", "expected_count"): "RSEM",
    ("transcript_id", "isopct", "expected_count"): "RSEM, by transcript",
    ("gene_id", "stranded_first", "unstranded"): "STAR, from the GDC",
    ("gene id", "coverage", "tpm"): "StringTie",
}
"""Columns that tell the program; the last holds the values."""


class SampleLayout(NamedTuple):
    program: str
    delimiter: str
    start: int
    """The first line of values."""
    columns: tuple[int, ...]
    """Of the values: one, or STAR's three."""
    measure: str


def sample_layout(lines: list[str]) -> SampleLayout | None:
    """Recognise the first lines of one sample's file."""
    delimiter = guess_delimiter(lines)
    rows = [
        (at, trimmed(split(line, delimiter))) for at, line in enumerate(lines) if not line.startswith("#")
    ]
    if not (rows := [(at, row) for at, row in rows if row]):
        return None
    (start, first), names = rows[0], [cell.lower() for cell in rows[0][1]]
    for wanted, program in _NAMED.items():
        if names[0] == wanted[0] and all(names.count(name) == 1 for name in wanted):
            at = names.index(wanted[-1])
            return SampleLayout(program, delimiter, start + 1, (at,), first[at])
    if names[0] == "n_unmapped" and len(names) == 4:
        return SampleLayout("STAR", delimiter, start, (1, 2, 3), "counts")
    if names[:6] == ["geneid", "chr", "start", "end", "strand", "length"] and len(names) == 7:
        return SampleLayout("featureCounts", delimiter, start + 1, (6,), "counts")
    if len(rows) > 1 and all(len(row) == 2 and is_number(row[1], ".") for _, row in rows[1:]):
        return SampleLayout(_PLAIN, delimiter, start if is_number(first[-1]) else start + 1, (1,), "values")
    return None


def is_one_sample(text: bytes, lines: list[str]) -> SampleLayout | None:
    """Recognise a program's output for one sample. Any other table of one column is an ordinary one."""
    layout = sample_layout(lines)
    if layout is None or layout.program == "featureCounts":
        return None
    if layout.program != _PLAIN:
        return layout
    return (
        layout._replace(program="HTSeq") if re.search(rb'(?m)^"?(?:__)?no_feature\b', text[-1000:]) else None
    )


def _layout_of(path: Path, encoding: str | None) -> SampleLayout | None:
    start = first_bytes(path, 4096)
    try:
        lines = as_utf8(start, encoding, []).decode().split("\n")
    except ReadError:
        lines = [] if b"\0" in start else start.decode(errors="replace").splitlines()
    return sample_layout(lines[:-1] if len(start) == 4096 else lines)


def sample_files(folder: Path, encoding: str | None = None) -> dict[Path, SampleLayout]:
    """Find the samples' files in a folder or below it.

    Of results by gene and by transcript, take those by gene.
    """
    results = {path.parent for path in folder.rglob("run.json") if read_record(path)}
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not is_clutter(path.relative_to(folder).parts) and path.parent not in results
    ]
    found = {path: layout for path in files if (layout := _layout_of(path, encoding))}
    programs = {layout.program for layout in found.values()}
    for lesser in (_PLAIN, "RSEM, by transcript"):
        if len(programs) > 1:
            programs.discard(lesser)
    if len(programs) > 1:
        raise ReadError(
            f"The folder mixes the output of {' and '.join(sorted(programs))}. "
            "Keep one program's files in it."
        )
    found = {path: layout for path, layout in found.items() if layout.program in programs}
    by_gene = {path: layout for path, layout in found.items() if path.name.startswith("quant.genes.sf")}
    return by_gene or found


def _sample_names(paths: list[Path], folder: Path) -> list[str]:
    """Name samples by what differs in their paths: the files' names, or else their folders'."""
    names = [re.sub(r"\.(?:gz|bz2|xz)$", "", path.name) for path in paths]
    if len(paths) == 1:  # salmon and kallisto name the folder after the sample, and not the file
        stem = names[0].partition(".")[0]
        return [paths[0].parent.name if stem in ("quant", "abundance", "ReadsPerGene") else stem]
    if len(set(names)) < len(names):
        parents = [path.parent.relative_to(folder).parts for path in paths]
        varying = [
            at for at in range(max(map(len, parents))) if len({parts[at : at + 1] for parts in parents}) > 1
        ]
        return [
            "/".join(parts[at] for at in varying if at < len(parts)) or name
            for parts, name in zip(parents, names, strict=True)
        ]
    ending = common_start([name[::-1] for name in names])[::-1]
    cut = re.search(r"[._-]?(?:ReadsPerGene|htseq|counts?\b|quant|abundance)|\.", ending, re.IGNORECASE)
    return [name.removesuffix(ending[cut.start() :]) or name for name in names] if cut else names


def _values(path: Path, layout: SampleLayout, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    stream = io.BytesIO(as_utf8(unpacked(path), encoding, notes))
    separator = r"\s+" if layout.delimiter == " " else layout.delimiter
    try:
        frame = pd.read_csv(
            stream, sep=separator, header=None, skiprows=layout.start, usecols=[0, *layout.columns],
            converters={0: str.strip}, keep_default_na=False, na_values=MISSING_AS_TYPED,
        )  # fmt: skip
        frame = frame.set_index(0).astype(float)
    except ValueError as error:
        raise ReadError(f"{path.name} is not a whole list of ids and numbers ({error}).") from error
    return frame[[bool(name) and not TALLY.fullmatch(name) for name in frame.index]]


def joined(samples: list[pd.Series], names: list[str], notes: list[str]) -> Table:
    """Join samples by id. An id that repeats is matched by its order of appearance."""
    require_size(8 * len(samples) * max(map(len, samples)), "The joined table")
    if all(sample.index.equals(samples[0].index) for sample in samples):
        return Table(np.column_stack(samples), list(samples[0].index), names, notes, "columns")
    keyed = [sample.set_axis([sample.index, sample.groupby(level=0).cumcount()]) for sample in samples]
    frame = pd.concat(keyed, axis=1, ignore_index=True, sort=False)
    fewest = min(range(len(samples)), key=lambda at: len(samples[at]))
    if 2 * len(samples[fewest]) <= len(frame):
        raise ReadError(
            "The samples have too few ids in common: "
            f"{names[fewest]} has {len(samples[fewest]):,} of {len(frame):,}. "
            "They come from different platforms or references; cluster each kind by itself."
        )
    if short := [name for name, sample in zip(names, samples, strict=True) if len(sample) < len(frame)]:
        notes.append(
            Guess(
                f"{len(short)} sample(s) lack some ids, whose values are taken as missing: {listing(short)}."
            )
        )
    return Table(frame.to_numpy(float), list(frame.index.get_level_values(0)), names, notes, "columns")


def read_samples(folder: Path, files: dict[Path, SampleLayout], options: ReadOptions) -> Table:
    notes: list[str] = []
    layout = next(iter(files.values()))
    if len(files) < 2 and not options.one_sample:
        raise ReadError(
            f"This is the output of {layout.program} for one sample, so there is nothing to compare. "
            "Give the folder that holds such a file for every sample."
        )
    frames = [_values(path, own, options.encoding, notes) for path, own in files.items()]
    column, measure = 0, layout.measure
    if len(layout.columns) > 1:
        totals = np.sum([frame.sum().to_numpy() for frame in frames], axis=0)
        if totals[1:].max() >= _STRANDED * totals[1:].sum() > 0:
            column = 1 + int(totals[1:].argmax())
        measure = ("unstranded counts", "counts of the first strand", "counts of the second strand")[column]
    notes.append(f"Joined the {measure} of {len(files)} samples ({layout.program}) by id.")
    return joined([frame.iloc[:, column] for frame in frames], _sample_names(list(files), folder), notes)
