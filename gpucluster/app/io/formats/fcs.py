"""FCS files from flow and mass cytometers, one or a folder of them."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.io.formats.archives import is_clutter
from gpucluster.app.io.formats.fcs_segments import DataSet, channel_ranges, data_sets, events
from gpucluster.app.io.table import Table, distinct_names, numbered
from gpucluster.app.io.text.encodings import Guess, ReadError, require_room, unpacked
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host

_ENDING = re.compile(r"(?i)\.(?:fcs|lmd)(?:\.gz)?$")
_MASS_CYTOMETER = re.compile(r"(?i)cytof|helios|dvs|fluidigm|standard bio")
_SPECTRAL_CYTOMETER = re.compile(r"(?i)aurora|northern.?lights|\bNL.?[123]000|ID7000|SP6800|SA3800|spectral")
_MASS_CHANNEL = re.compile(r"\d{2,3}\)?D[id]$")


class _Sample(NamedTuple):
    values: Host
    channels: pd.DataFrame
    """By name: the detector's `channel`, its `stain` and its `range`."""
    instrument: str


def fcs_files(folder: Path) -> list[Path]:
    named = (path for path in sorted(folder.rglob("*")) if _ENDING.search(path.name))
    return [path for path in named if path.is_file() and not is_clutter(path.relative_to(folder).parts)]


def _compensate(values: Host, channels: list[str], spillover: str) -> None:
    """Undo the spillover. The keyword lists a count, the channels by name or number, and then the matrix."""
    count, *cells = (cell.strip() for cell in spillover.split(","))
    names, matrix = cells[: int(count)], np.array(cells[int(count) :], float).reshape(int(count), int(count))
    places = [channels.index(name) if name in channels else int(name) - 1 for name in names]
    if len(set(places)) < len(places):
        raise ValueError("a channel is listed twice")
    values[:, places] = np.linalg.solve(matrix.T, values[:, places].T).T


def _names(markers: list[str], channels: list[str]) -> list[str]:
    """Name a channel by its marker, if it has one of its own."""
    uses = Counter(markers)
    return distinct_names(
        [
            marker if marker and uses[marker] == 1 else channel
            for marker, channel in zip(markers, channels, strict=True)
        ]
    )


def _instrument(stored: DataSet, channels: list[str]) -> str:
    model = stored.keywords.get("$CYT", "")
    if _MASS_CYTOMETER.search(model) or any(map(_MASS_CHANNEL.search, channels)):
        return "mass"
    return "spectral" if _SPECTRAL_CYTOMETER.search(model) else "flow"


def _chosen(found: list[DataSet], number: str | None, notes: list[str]) -> DataSet:
    if number is not None and number not in numbered(len(found)):
        raise ReadError(f"--sheet takes the number of one of the file's {len(found)} data set(s), from 1.")
    if number is None and len(found) > 1:
        notes.append(Guess(f"Read the first of a file's {len(found)} data sets. --sheet 2 takes the second."))
    return found[int(number or 1) - 1]


def _read_sample(path: Path, number: str | None, notes: list[str]) -> _Sample:
    try:
        stored = _chosen(data_sets(unpacked(path)), number, notes)
        values, ranges = events(stored), channel_ranges(stored)
    except ReadError:
        raise
    except KeyError as error:
        raise ReadError(f"{path.name} is not a whole FCS file: it lacks the keyword {error}.") from error
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ReadError(f"{path.name} is not a whole FCS file ({error}).") from error
    channels = [stored.of_channel(at, "N", f"channel {at}") for at in stored.channels]
    spillover = next(
        filter(None, map(stored.keywords.get, ("$SPILLOVER", "SPILL", "SPILLOVER", "$SPILL"))), ""
    )
    if spillover:
        try:
            _compensate(values, channels, spillover)
            notes.append("Applied the stored spillover matrix.")
        except (ValueError, IndexError):
            notes.append(Guess(f"The spillover matrix of {path.name} is damaged, so it was not applied."))
    stains = [stored.of_channel(at, "S") for at in stored.channels]
    about = pd.DataFrame({"channel": channels, "stain": stains, "range": ranges}, _names(stains, channels))
    return _Sample(values.astype(np.float32), about, _instrument(stored, channels))


def _shared_channels(samples: list[_Sample], notes: list[str]) -> list[str]:
    panels = [sample.channels.index for sample in samples]
    shared = [name for name in panels[0] if all(name in panel for panel in panels)]
    if 2 * len(shared) <= max(map(len, panels)):
        raise ReadError(
            f"The FCS files are of different panels: they share only {listing(shared, 8) or 'nothing'}."
        )
    if others := sorted({name for panel in panels for name in panel} - set(shared)):
        notes.append(Guess(f"Left out the channels that not every file has: {listing(others, 8)}."))
    if len({sample.instrument for sample in samples}) > 1:
        notes.append(
            Guess("The FCS files come from different kinds of instrument; the first sets the cofactor.")
        )
    return shared


def read_fcs(paths: list[Path], data_set: str | None, folder: Path | None = None) -> Table:
    """Join the events of some files by their channels' names. An event's id is its file and number."""
    notes: list[str] = []
    require_room(4 * sum(path.stat().st_size for path in paths))
    samples = [_read_sample(path, data_set, notes) for path in paths]
    shared, sizes = _shared_channels(samples, notes), [len(sample.values) for sample in samples]
    if not sum(sizes):
        raise ReadError("The FCS file holds no events.")
    values = np.concatenate([own.values[:, own.channels.index.get_indexer(shared)] for own in samples])
    if folder is None:
        ids, about = numbered(len(values)), None
    else:
        files = [_ENDING.sub("", path.relative_to(folder).as_posix()) for path in paths]
        ids = [f"{file}:{at}" for file, size in zip(files, sizes, strict=True) for at in range(1, size + 1)]
        about = pd.DataFrame({"file": pd.Categorical(np.repeat(files, sizes))})
    return Table(
        values,
        ids,
        shared,
        list(dict.fromkeys(notes)),
        "rows",
        about_rows=about,
        about_columns=samples[0].channels.loc[shared].reset_index(drop=True),
        instrument=samples[0].instrument,
    )
