"""Any table in any dialect is read back as it was, or refused with a clear error.

Never is it another table.
"""

import csv
import gzip
import io
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from gpucluster import read
from gpucluster.app.io.text.encodings import ReadError

SEEDED = settings(
    max_examples=int(os.environ.get("GPUCLUSTER_EXAMPLES", 300)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
ID_STYLES = ["g{}", "{}_at", "ENSG0000{}.7", "00{}", "gene {}", "Å{},x", 'a"{}', "{}-Mar"]
NAME_STYLES = ["s{}", "GSM10{}", "day {}", "{}", "{}.5", "{}h", "é;{}"]
NUMBERS = {
    "counts": lambda rng, shape: rng.poisson(rng.choice([3, 300, 30_000]), shape).astype(float),
    "one decimal": lambda rng, shape: rng.normal(5, 3, shape).round(1),
    "three decimals": lambda rng, shape: rng.uniform(1, 15, shape).round(3),
    "any": lambda rng, shape: rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9),
}
DIALECTS = st.fixed_dictionaries(
    {
        "marks": st.sampled_from(
            [("\t", "."), ("\t", ","), (",", "."), (",", ","), (";", ","), (";", "."), ("|", ".")]
        ),
        "grouped": st.booleans(),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "corner": st.sampled_from(["", "id", "Gene", "Protein", None]),
        "missing": st.sampled_from([None, "", "NA", "NaN"]),
        "preamble": st.sampled_from(["", "# a comment\n", "\n"]),
        "compressed": st.booleans(),
    }
)


def spelled(value, dialect):
    if np.isnan(value):
        return dialect["missing"]
    cell = f"{value:{',' if dialect['grouped'] else ''}.0f}" if value % 1 == 0 else repr(float(value))
    return cell.translate(str.maketrans(".,", ",.")) if dialect["marks"][1] == "," else cell


def written(values, ids, names, dialect):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=dialect["marks"][0], quoting=dialect["quoting"], lineterminator="\n")
    writer.writerow(names if dialect["corner"] is None else [dialect["corner"], *names])
    writer.writerows(
        [name, *(spelled(value, dialect) for value in row)] for name, row in zip(ids, values, strict=True)
    )
    content = (
        (dialect["preamble"] + text.getvalue()).replace("\n", dialect["ending"]).encode(dialect["encoding"])
    )
    return gzip.compress(content) if dialect["compressed"] else content


def read_or_refused(path, content):
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return read(path)
    except ReadError:
        return None


@pytest.mark.slow
@SEEDED
@given(
    st.tuples(st.integers(3, 90), st.integers(2, 9)),
    st.sampled_from(list(NUMBERS)),
    st.tuples(st.sampled_from(ID_STYLES), st.sampled_from(NAME_STYLES)),
    DIALECTS,
    st.integers(0, 1000),
)
def test_the_same_table_or_a_clear_error(tmp_path, shape, kind, styles, dialect, seed):
    rng = np.random.default_rng(seed)
    values = NUMBERS[kind](rng, shape)
    if dialect["missing"] is not None:
        values[rng.integers(shape[0]), rng.integers(shape[1])] = np.nan
    # If every cell is like 1.234, the same bytes are both counts with a thousands mark and fractions.
    cells = [spelled(value, dialect) for value in values[~np.isnan(values)]]
    assume(not all(re.fullmatch(r"\d{1,3}[.,]\d{3}", cell) for cell in cells))
    ids, names = (
        [style.format(at + 1) for at in range(size)] for style, size in zip(styles, shape, strict=True)
    )
    if (frame := read_or_refused(tmp_path / "table.txt", written(values, ids, names, dialect))) is not None:
        assert (list(frame.index), list(frame.columns)) == (ids, names)
        np.testing.assert_allclose(frame, values, rtol=1e-7)


SAMPLES = [path.read_bytes() for path in sorted(Path(__file__).with_name("cases").rglob("*.*"))] + [
    b"#1.3\n2\t2\t1\t1\nid\tabout\tA\tB\nkind\tna\tx\ty\ng1\tone\t1\t2\ng2\ttwo\t3\t4\n",
    b"GID\tID\tNAME\tGWEIGHT\tA\tB\nAID\t\t\t\tA0\tA1\nEWEIGHT\t\t\t\t1\t1\nG0\tg1\tone\t1\t1\t2\nG1\tg2\ttwo\t1\t3\t4\n",
    b'!Series_title\t"x"\n!Sample_characteristics_ch1\t"a: b"\t"a: c"\n!series_matrix_table_begin\n'
    b"ID_REF\tA\tB\ng1\t1\t2\n!series_matrix_table_end\n",
    b"3 2 1\n# B A\n0 1 0\n",
]
PIECES = st.sampled_from(
    [
        b"",
        *(bytes([byte]) for byte in b'\t\n\r,; "#!^=.-e0x\0\xff'),
        b"inf",
        b"1e999",
        b"NA",
        b"\n\n",
        b"9" * 25,
    ]
)


@pytest.mark.slow
@SEEDED
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), PIECES), min_size=1, max_size=5),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_file_gives_a_table_or_a_clear_error(tmp_path, content, edits):
    for place, length, piece in edits:
        at = int(place * len(content))
        content = content[:at] + piece + content[at + length * (length % 2) :]
    frame = read_or_refused(tmp_path / "table.txt", content)
    assert frame is None or frame.size > 0
