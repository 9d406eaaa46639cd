"""The keywords and events of one data set in an FCS file, as FCS 3.1 lays them down.

FlowIO is the tests' oracle, and not the reader: it lets an empty value shift all later keywords.
"""

import re
from typing import NamedTuple

import numpy as np

from gpucluster.app.io.text.encodings import ReadError
from gpucluster_backends.arrays import Host

SIGNATURE = re.compile(rb"FCS[23]\.\d {4}")
_HEADER = 58

Keywords = dict[str, str]
"""By their names in upper case. An empty value counts as none."""


class DataSet(NamedTuple):
    content: memoryview
    """The file, from this data set's header on."""
    keywords: Keywords

    def of_channel(self, number: int, letter: str, default: str = "") -> str:
        return self.keywords.get(f"$P{number}{letter}", default)

    @property
    def channels(self) -> range:
        count = int(self.keywords["$PAR"])
        if not 0 < count <= len(self.keywords) or self.of_channel(count + 1, "B"):
            raise ValueError(
                f"its keywords describe more or fewer than the {count:,} channels that it promises"
            )
        return range(1, count + 1)


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:  # before FCS 3.1, instruments wrote their own code page
        return text.decode("latin-1")


def parse_keywords(text: bytes, delimiter: bytes) -> Keywords:
    """Split a TEXT segment into its pairs.

    Within a value, a doubled delimiter stands for one. After a keyword it is taken for an empty value,
    which the standard forbids and many instruments write.
    """
    mark = re.escape(delimiter)
    pair = re.compile(rb"([^%s]+)%s((?:[^%s]|%s%s)*)" % ((mark,) * 5))
    keywords: Keywords = {}
    for name, value in pair.findall(text.rstrip(delimiter + b" \0")):
        if spelt := _decoded(value.replace(2 * delimiter, delimiter)).strip():
            keywords.setdefault(_decoded(name).strip().upper(), spelt)
    return keywords


def _header_offsets(content: memoryview) -> list[int]:
    """Return the first and last byte of TEXT, and of DATA."""
    return [int(bytes(content[at : at + 8]).strip() or 0) for at in range(10, 42, 8)]


def _data_set(content: memoryview) -> DataSet:
    first, last = _header_offsets(content)[:2]
    if last >= len(content):
        raise ValueError("it ends within its keywords")
    delimiter = bytes(content[first : first + 1])
    keywords = parse_keywords(bytes(content[first : last + 1]), delimiter)
    start, stop = (int(keywords.get(name, 0)) for name in ("$BEGINSTEXT", "$ENDSTEXT"))
    if _HEADER <= start < stop:
        keywords = parse_keywords(bytes(content[start : stop + 1]), delimiter) | keywords
    return DataSet(content, keywords)


def data_sets(content: bytes) -> list[DataSet]:
    """Follow $NEXTDATA. Some instruments point it at the end of the file."""
    found, rest = list[DataSet](), memoryview(content)
    while SIGNATURE.match(rest):
        found.append(_data_set(rest))
        if (offset := int(found[-1].keywords.get("$NEXTDATA", 0))) < _HEADER:
            break
        rest = rest[offset:]
    if not found:
        raise ValueError("it does not start as one")
    return found


def _data_type(stored: DataSet, channel: int) -> str:
    return stored.of_channel(channel, "DATATYPE", stored.keywords["$DATATYPE"]).upper()


def _event_bytes(stored: DataSet, width: int) -> Host:
    """Return a row of bytes for each event. The header and the keywords may each say where they are."""
    keywords, (first, last) = stored.keywords, _header_offsets(stored.content)[2:]
    spans = [(int(keywords.get("$BEGINDATA", 0)), int(keywords.get("$ENDDATA", 0))), (first, last)]
    n_events = int(keywords.get("$TOT", (last + 1 - first) // width))
    if not n_events and max(stop - start for start, stop in spans) < width:
        return np.empty((0, width), np.uint8)
    n_bytes = n_events * width
    whole = [
        (stop + 1 - start, start)
        for start, stop in spans
        if start >= _HEADER and stop + 2 - start >= n_bytes and start + n_bytes <= len(stored.content)
    ]
    if not whole or n_events < 0:
        raise ValueError(f"it has no room for the {n_events:,} events that it promises")
    length, start = min(whole, key=lambda span: abs(span[0] - n_bytes))
    # Instruments miscount the end by a byte, or pad it with blanks.
    if len(bytes(stored.content[start + n_bytes : start + length]).rstrip(b"\0 ")) > 1:
        raise ValueError(f"it holds more than the {n_events:,} events of {width} bytes that it promises")
    return np.frombuffer(stored.content, np.uint8, n_bytes, start).reshape(n_events, width)


def _numbers(stored: DataSet, channel: int, field: Host) -> Host:
    """Turn one channel's little-endian bytes into its stored values."""
    if _data_type(stored, channel) != "I":
        return np.ascontiguousarray(field).view(f"<f{field.shape[1]}")[:, 0].astype(float)
    padded = np.zeros((len(field), 8), np.uint8)
    padded[:, : field.shape[1]] = field
    # The bits above the range hold an instrument's flags.
    n_bits = (int(float(stored.of_channel(channel, "R", "0"))) - 1).bit_length()
    mask = 2 ** min(n_bits if stored.of_channel(channel, "R") else 64, 64) - 1
    return (padded.view("<u8")[:, 0] & np.uint64(mask)).astype(float)


def _on_scale(stored: DataSet, channel: int, values: Host) -> Host:
    """Undo a logarithmic amplifier or a gain. Floating-point values are never logarithmic."""
    if stored.of_channel(channel, "N").lower() == "time":
        return values * float(stored.keywords.get("$TIMESTEP", 1))
    decades, _, lowest = stored.of_channel(channel, "E", "0,0").partition(",")
    if float(decades) > 0 and _data_type(stored, channel) == "I":
        return (float(lowest or 0) or 1) * 10 ** (
            float(decades) * values / float(stored.of_channel(channel, "R"))
        )
    return values / (float(stored.of_channel(channel, "G", "1")) or 1)


def channel_ranges(stored: DataSet) -> list[float]:
    """Return the largest value that each channel can have, on the scale of `events`; 0 if it is not said."""
    tops = [np.array(float(stored.of_channel(channel, "R", "0"))) for channel in stored.channels]
    return [
        float(_on_scale(stored, channel, top)) for channel, top in zip(stored.channels, tops, strict=True)
    ]


def events(stored: DataSet) -> Host:
    """Return (events, channels) on the linear scale."""
    order = stored.keywords["$BYTEORD"].replace(" ", "").split(",")
    bits = [stored.of_channel(channel, "B") for channel in stored.channels]
    if stored.keywords.get("$MODE", "L").upper() != "L":
        raise ReadError("It holds histograms, and no list of events. Export the events in list mode.")
    if (
        any(_data_type(stored, channel) not in "IFD" for channel in stored.channels)
        or any(int(own) % 8 for own in bits)
        or order not in (sorted(order), sorted(order, reverse=True))
    ):
        raise ReadError(
            "Its events are stored in a way that FCS 3.1 has given up. Export it again as FCS 3.1."
        )
    ends = np.cumsum([0, *(int(own) // 8 for own in bits)])
    fields, step = _event_bytes(stored, int(ends[-1])), 1 if order == sorted(order) else -1
    values = np.empty((len(fields), len(bits)))
    for at, channel in enumerate(stored.channels):
        field = fields[:, ends[at] : ends[at + 1]][:, ::step]
        values[:, at] = _on_scale(stored, channel, _numbers(stored, channel, field))
    return values
