"""rdata's parser, mended where it misreads a sound file or trusts a damaged one.

Import this module only once rdata is known to be installed.
"""

from functools import partial
from typing import Any, NoReturn

import numpy as np
from rdata import parser
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

_PAIRLIST, _RAW = 2, 24
_ALWAYS_EXPANDED = 1 << 20
"""A longer sequence can describe no table of the file, unless the file has a byte for each of its numbers."""


class _Unexpanded:
    """A sequence such as 1:1e9, which does no harm beside the data as long as nothing reads it."""

    def __len__(self) -> NoReturn:
        raise ValueError("a sequence is longer than anything that the file holds")

    __iter__ = __len__

    def __array__(self, *arguments: Any, **settings: Any) -> NoReturn:
        self.__len__()


def _info(kind: str) -> Any:
    return parse_r_object_info(parser.RObjectType[kind].value)


def _object(info: Any, value: Any, attributes: Any = None, tag: Any = None) -> Any:
    return parser.RObject(info=info, value=value, attributes=attributes, tag=tag, referenced_object=None)


def _sequence(kind: str, n_bytes: int, state: Any) -> tuple[Any, Any]:
    """Expand R's compact form of a:b, which may count down."""
    length, start, step = state.value
    if not 0 <= length <= max(n_bytes, _ALWAYS_EXPANDED):
        return _info(kind), _Unexpanded()
    return _info(kind), (start + step * np.arange(int(length))).astype(np.int32 if kind == "INT" else float)


def _as_r_prints(number: float, penalty: int) -> str:
    """Give 15 significant digits, in fixed notation unless that is wider by more than R's `scipen`."""
    if not np.isfinite(number):
        return "NaN" if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-", exp_digits=2)
    return fixed if len(fixed) <= len(scientific) + penalty else scientific


def _deferred_strings(state: Any) -> tuple[Any, Any]:
    """Spell the numbers that R has not yet turned into text, as after rownames(x) <- ids."""
    numbers, penalty = state.value[0].value, int(state.value[1].value[0])
    if isinstance(numbers, _Unexpanded):
        return _info("STR"), numbers
    if numbers.dtype.kind == "f":
        is_missing = np.isnan(numbers) & (np.asarray(numbers).view(np.uint64) & np.uint64(0xFFFFFFFF) == 1954)
        texts = [_as_r_prints(number, penalty) for number in numbers.tolist()]
    else:
        is_missing, texts = np.ma.getmaskarray(numbers), list(map(str, numbers.tolist()))
    cells = [None if gap else text.encode() for text, gap in zip(texts, is_missing, strict=True)]
    return _info("STR"), [_object(_info("CHAR"), cell) for cell in cells]


class _BinaryParser(ParserXDR):
    def __init__(self, content: memoryview, **settings: Any) -> None:
        super().__init__(content, **settings)
        self._content = content

    def _require(self, n_bytes: int) -> None:
        if not 0 <= n_bytes <= len(self._content) - self.file.tell():
            raise EOFError("it promises more than it holds")

    def _parse_array_values(self, dtype: Any, length: int) -> Any:
        self._require(length * np.dtype(dtype).itemsize)
        return super()._parse_array_values(dtype, length)

    def parse_string(self, length: int) -> bytes:
        self._require(length)
        return bytes(super().parse_string(length))

    def _next_number(self) -> int:
        place = self.file.tell()
        return int.from_bytes(self._content[place : place + 4], signed=True)

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        if bytecode_rep_list is None:
            self._require(self._next_number())  # rdata makes a list of that length before it reads any
        return super()._parse_bytecode(reference_list, bytecode_rep_list)

    def _pairlist(self, *lists: Any) -> Any:
        """rdata recurses for each link, so a workspace of a thousand objects would overflow the stack."""
        links = []
        while self._next_number() & 0xFF == _PAIRLIST:
            info = parse_r_object_info(self.parse_int())
            attributes = self.parse_R_object(*lists) if info.attributes else None
            tag = self.parse_R_object(*lists) if info.tag else None
            links.append((info, attributes, tag, self.parse_R_object(*lists)))
        rest = self.parse_R_object(*lists)
        for info, attributes, tag, head in reversed(links):
            rest = _object(info, (head, rest), attributes, tag)
        return rest

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> Any:
        lists = ([] if reference_list is None else reference_list, bytecode_rep_list)
        kind = self._next_number() & 0xFF if info_int is None else None
        if kind == _PAIRLIST:
            return self._pairlist(*lists)
        if kind == _RAW:
            info = parse_r_object_info(self.parse_int())
            value = self.parse_string(self.parse_int())
            return _object(info, value, self.parse_R_object(*lists) if info.attributes else None)
        return super().parse_R_object(*lists, info_int)


def parse(content: bytes) -> Any:
    """Return the object of an unpacked rds file, or the list of a workspace's objects."""
    constructors = dict(parser.DEFAULT_ALTREP_MAP) | {
        b"compact_intseq": partial(_sequence, "INT", len(content)),
        b"compact_realseq": partial(_sequence, "REAL", len(content)),
        b"deferred_string": _deferred_strings,
    }
    body = memoryview(content)[5 if content.startswith(b"RD") else 0 :]
    if body[:2] != b"X\n":  # saved with ascii = TRUE
        return parser.parse_data(bytes(body), altrep_constructor_dict=constructors, extension=".rds").object
    binary = _BinaryParser(body[2:], expand_altrep=True, altrep_constructor_dict=constructors)
    parsed = binary.parse_all()
    binary.check_complete()
    return parsed.object
