"""FCS files from flow and mass cytometers, one or a folder of them."""

import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.io.formats.archives import is_clutter
from gpucluster.io.table import Table, listing
from gpucluster.io.text.encodings import Guess, ReadError, optional, require_room, unpacked
from gpucluster_backends.arrays import Host

SIGNATURE = re.compile(rb"FCS[23]\.\d {4}")
_MASS_CYTOMETER = re.compile(r"(?i)cytof|helios|dvs|fluidigm")
_MASS_CHANNEL = re.compile(r"\d{2,3}\)?D[id]$")


def fcs_files(folder: Path) -> list[Path]:
    named = (path for path in sorted(folder.rglob("*")) if re.search(r"(?i)\.fcs(?:\.gz)?$", path.name))
    return [path for path in named if path.is_file() and not is_clutter(path.relative_to(folder).parts)]


def _compensated(events: Host, channels: list[str], stored: str) -> Host:
    """Undo the spillover. The keyword lists a count, the channels by name or number, and then the matrix."""
    count, *cells = (cell.strip() for cell in stored.split(","))
    names, matrix = cells[: int(count)], np.array(cells[int(count) :], float).reshape(int(count), int(count))
    places = [channels.index(name) if name in channels else int(name) - 1 for name in names]
    events[:, places] = np.linalg.solve(matrix.T, events[:, places].T).T
    return events


def _names(stored: Any) -> list[str]:
    """Name a channel by its marker, if it has one of its own."""
    markers = [marker.strip() for marker in stored.pns_labels]
    uses = Counter(markers)
    return [
        marker if marker and uses[marker] == 1 else channel
        for marker, channel in zip(markers, stored.pnn_labels, strict=True)
    ]


def _events(path: Path, notes: list[str]) -> tuple[pd.DataFrame, str]:
    flowio = optional("flowio")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = flowio.FlowData(io.BytesIO(unpacked(path)), ignore_offset_error=True)
            events = stored.as_array(preprocess=True)
    except ReadError:
        raise
    except Exception as error:  # FlowIO has no one class for what a damaged file raises
        raise ReadError(f"{path.name} is not a whole FCS file ({error}).") from error
    if spillover := stored.text.get("spillover") or stored.text.get("spill"):
        try:
            events = _compensated(events, stored.pnn_labels, spillover)
            notes.append("Applied the stored spillover matrix.")
        except (ValueError, IndexError):
            notes.append(Guess(f"The spillover matrix of {path.name} is damaged, so it was not applied."))
    is_mass = _MASS_CYTOMETER.search(stored.text.get("cyt", "")) or any(
        map(_MASS_CHANNEL.search, stored.pnn_labels)
    )
    return pd.DataFrame(events.astype(np.float32), columns=_names(stored)), "mass" if is_mass else "flow"


def read_fcs(paths: list[Path], folder: Path | None = None) -> Table:
    """Join the events of some files by their channels' names. An event's id is its file and number."""
    notes: list[str] = []
    require_room(4 * sum(path.stat().st_size for path in paths))
    frames, instruments = zip(*(_events(path, notes) for path in paths), strict=True)
    shared = [name for name in frames[0] if all(name in frame for frame in frames)]
    if 2 * len(shared) <= max(frame.shape[1] for frame in frames):
        raise ReadError(
            f"The FCS files are of different panels: they share only {listing(shared, 8) or 'nothing'}."
        )
    if others := sorted({name for frame in frames for name in frame} - set(shared)):
        notes.append(Guess(f"Left out the channels that not every file has: {listing(others, 8)}."))
    if not sum(map(len, frames)):
        raise ReadError("The FCS file holds no events.")
    values, about = np.concatenate([frame[shared].to_numpy() for frame in frames]), None
    if folder is None:
        ids = list(map(str, range(1, len(values) + 1)))
    else:
        files = [re.sub(r"(?i)\.fcs(?:\.gz)?$", "", path.relative_to(folder).as_posix()) for path in paths]
        ids = [
            f"{file}:{at}"
            for file, frame in zip(files, frames, strict=True)
            for at in range(1, len(frame) + 1)
        ]
        about = pd.DataFrame({"file": pd.Categorical(np.repeat(files, list(map(len, frames))))})
    return Table(
        values, ids, shared, list(dict.fromkeys(notes)), "rows", about_rows=about, instrument=instruments[0]
    )
