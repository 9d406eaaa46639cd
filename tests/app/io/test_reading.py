import bz2
import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from gpucluster import read
from gpucluster.app.io.text import encodings
from tests.data import public_file, read_classes
from tests.optional import openpyxl

SHAPES = {
    "all_aml_train.gct": (7129, 38, 0),
    "test_p100.gct": (96, 96, 1),
    "GSE51280_series_matrix.txt.gz": (123, 24, 29),
    "Dunham2002.pcl": (6694, 16, 7983),
    "spellman.cdt": (97, 60, 404),
    "cyano.txt": (90, 5, 0),
    "pbmc_raw.txt": (230, 80, 0),
    "featureCounts.txt": (1378, 6, 0),
    "gene_expression.xlsx": (5276, 36, 0),
    "10x_pbmc68k_reduced.h5ad": (700, 765, 0),
    "10x_v3": (507, 1107, 0),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.filterwarnings("ignore:Kept 0, which may be no sample")
def test_real_files(name):
    frame = read(public_file(f"formats/{name}"))
    assert (*frame.shape, np.isnan(frame.to_numpy()).sum()) == SHAPES[name]


def test_real_classes_and_an_empty_series():
    assert read(public_file("formats/all_aml_train.cls"))["class"].tolist() == ["ALL"] * 27 + ["AML"] * 11
    with pytest.raises(ValueError, match="no table of values"):
        read(public_file("formats/GSE99709_series_matrix.txt.gz"))


CLEAN = (
    "id\ta\tb\tc\n007\t1.5\t-2.25\t3\nNA\t4.75\t\t6\n"
    "SEPT2\t7.125\t8.5\t1200\nÅse\t0.5\t0.25\t9\n007\t1\t2\t3\n"
)
EXPECTED = pd.DataFrame(
    [[1.5, -2.25, 3], [4.75, np.nan, 6], [7.125, 8.5, 1200], [0.5, 0.25, 9], [1, 2, 3]],
    ["007", "NA", "SEPT2", "Åse", "007"],
    list("abc"),
    float,
)
BODY = CLEAN.partition("\n")[2]


def with_column(at, name, cell):
    rows = [line.split("\t") for line in CLEAN.splitlines()]
    return "\n".join(
        "\t".join([*row[:at], cell if number else name, *row[at:]]) for number, row in enumerate(rows)
    )


SAVED = {
    "clean": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "commas": CLEAN.replace("\t", ","),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split("\t")) for line in CLEAN.splitlines()),
    "padded": CLEAN.replace("\t", " , "),
    "spaces": CLEAN.replace("\t\t", "\tNA\t").replace("\t", "   "),
    "decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "decimal commas with tabs": CLEAN.replace(".", ","),
    "thousands": CLEAN.replace("1200", "1,200"),
    "thousands with points": CLEAN.replace("\t", ";").replace(".", ",").replace("1200", "1.200"),
    "minus sign": CLEAN.replace("-", "−"),
    "declared delimiter": "sep=;\n" + CLEAN.replace("\t", ";"),
    "blank rows": "\n" + CLEAN.replace("\nSEPT2", "\n\n\t\t\t\nSEPT2") + "\n\t\t\t\n",
    "title": "Expression, March\t\t\t\n\n" + CLEAN,
    "comments": "# made by a script\n#\n" + CLEAN + "# the end\n",
    "trailing delimiters": CLEAN.replace("\n", "\t\t\n"),
    "trailing delimiters below the header": "id\ta\tb\tc\n" + BODY.replace("\n", "\t\n"),
    "a row of totals": CLEAN + "Total\t14.875\t8.5\t1221\n",
    "R table": "a\tb\tc\n" + BODY,
    "annotation first": with_column(1, "about", "some words"),
    "annotation last": with_column(4, "about", "some words"),
    "numeric annotation": with_column(1, "EntrezID", "7157"),
    "GCT": "#1.2\n5\t3\n" + with_column(1, "Description", "1"),
    "PCL": with_column(1, "GWEIGHT", "1").replace("\n", "\nEWEIGHT\t\t1\t1\t1\n", 1),
    "GEO": f'!Series_title\t"x"\n\n!series_matrix_table_begin\n{CLEAN}!series_matrix_table_end\n',
    **{
        f"missing as {word}": CLEAN.replace("\t\t", f"\t{word}\t")
        for word in ("NA", "n/a", "NaN", "#N/A", "NULL", "-", "?", " na ")
    },
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def assert_expected(frame):
    pd.testing.assert_frame_equal(frame, EXPECTED, check_names=False)


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.filterwarnings("ignore:Line . is not UTF-8")
@pytest.mark.filterwarnings("ignore:Set aside (the row .Total|EntrezID)")
def test_files_as_people_save_them(saved, how):
    assert_expected(read(saved(SAVED[how])))


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.filterwarnings("ignore:The first row holds measurements")
def test_without_header_or_ids(saved, header, ids):
    frame = read(saved(EXPECTED.to_csv(header=header, index=ids)))
    np.testing.assert_array_equal(frame, EXPECTED)
    assert list(frame.index) == list(EXPECTED.index if ids else "12345")
    assert list(frame.columns) == list("abc" if header else "123")


@pytest.mark.parametrize("seed", range(10))
def test_what_pandas_writes_is_read_back(saved, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(5, 90, 2)) * 10.0 ** rng.integers(-8, 8)
    frame = pd.DataFrame(np.where(rng.random(values.shape) < 0.05, np.nan, values))
    frame = frame.add_prefix('a "b"; ') if seed % 2 else frame.set_axis([f"x, {at}" for at in frame.index])
    found = read(saved(frame.to_csv(sep=rng.choice(list("\t;,")))))
    np.testing.assert_allclose(found, frame, rtol=1e-7)
    assert [list(axis) for axis in found.axes] == [list(map(str, axis)) for axis in frame.axes]


@pytest.mark.parametrize(
    ("content", "flag", "option", "first_row"),
    [
        ("id\ta\tb\nx\t1,234\t2,500\ny\t3,100\t4,000\n", "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("code,a\n" + "".join(f"{at * 37},0.{at}\n" for at in range(1, 8)), "--ids", {"ids": True}, [0.1]),
        ("12,7,30\n" + "0.5,1.5,2.5\n" * 4, "--header", {"header": True}, [0.5, 1.5, 2.5]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(saved, content, flag, option, first_row):
    with pytest.raises(ValueError, match=flag):
        read(saved(content))
    assert read(saved(content), **option).iloc[0].tolist() == first_row


def test_a_code_page_is_not_guessed_in_silence(saved):
    path = saved(CLEAN.replace("Åse", "Łódź").encode("cp1250"))
    with pytest.warns(UserWarning, match="Line 5.*--encoding"):
        read(path)
    assert read(path, encoding="cp1250").index[3] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("8.5", "high"), r"line 4 \(row 'SEPT2'\), column 3 \('b'\), holds 'high'"),
        (CLEAN.replace("1.5", "oops"), r"line 2 .*column 2 .*'oops'"),
        (CLEAN.replace("8.5", "8,5"), r"line 4 .*'8,5'.*--decimal"),
        (CLEAN.replace("\t8.5", ""), "Line 4 has 3 cells"),
        (CLEAN.replace("8.5", "8.5\t1"), "Line 4 has 5 cells"),
        (CLEAN.replace("8.5", "8.5\t1\t1\t1"), "Line 4 has 7 cells"),
        (CLEAN.replace("SEPT2", '"SEPT2'), "Line 4 opens a quotation mark"),
        ("#1.2\n6\t3\n" + with_column(1, "Description", "x"), "promises 6 rows"),
        ("", "empty"),
        ("id\ta\tb\n", "no rows"),
        ("a\tb\nx\ty\n", "no columns of numbers"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"\x89PNG\0\0\0\rIHDR", "not a text table"),
        (b"PK\x03\x04 nothing", "damaged workbook"),
    ],
)
def test_errors_name_the_place(saved, content, message):
    with pytest.raises(ValueError, match=f"table.txt: .*{message}"):
        read(saved(content))


def test_a_stray_word_far_down_a_long_file(saved):
    lines = ["id,a,b", *(f"g{at},{at}.5,1" for at in range(300_000)), "last,word,1"]
    with pytest.raises(ValueError, match=r"line 300002 .*'word'"):
        read(saved("\n".join(lines)))


def test_a_small_file_that_unpacks_past_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(encodings, "memory_limit", lambda: 300_000)
    with pytest.raises(ValueError, match="unpacked file is larger than the limit"):
        read(saved(gzip.compress(b"1,2\n" * 10**6)))
    with pytest.raises(ValueError, match="The file is larger than the limit"):
        read(saved(b"1,2\n" * 10**5))


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active["A1"] = "Notes"
    sheet = book.create_sheet("data")
    for row in [
        ["A title"],
        [],
        ["id", *"abc"],
        *([name, *values] for name, values in EXPECTED.replace(np.nan, None).iterrows()),
    ]:
        sheet.append([None, *row])
    sheet["B4"], sheet["B4"].number_format = 7, "000"
    book.save(path)
    assert_expected(read(path))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match=r"--sheet.*data"):
        read(path)
    assert_expected(read(path, sheet="data"))


def test_a_workbook_without_a_table_says_so(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", *"abc"])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="No sheet"):
        read(tmp_path / "book.xlsx")


def test_npy_and_matrix_market(tmp_path, rng):
    values = rng.poisson(0.5, (4, 3))
    np.save(tmp_path / "x.npy", values)
    np.testing.assert_array_equal(read(tmp_path / "x.npy"), values)
    np.save(tmp_path / "x.npy", values.astype(object))
    with pytest.raises(ValueError, match="pickle"):
        read(tmp_path / "x.npy")
    scipy_io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_array(values))
    (tmp_path / "genes.tsv").write_text("a\tA\nb\tB\nNA\tC\nd\tD\n")
    (tmp_path / "barcodes.tsv").write_text("x\r\ny\r\n")
    with pytest.raises(ValueError, match="lists 2 names"):
        read(tmp_path)
    (tmp_path / "barcodes.tsv").write_text("x\r\ny\r\nz\r\n")
    frame = read(tmp_path)
    np.testing.assert_array_equal(frame.sparse.to_coo().toarray(), values)
    assert (list(frame.index), list(frame.columns)) == (["a", "b", "NA", "d"], ["x", "y", "z"])


@pytest.mark.parametrize(
    "content",
    [
        "3 2 1\n# B A\nB A B\n",
        "3 2 1\r\n#B A\r\n0 1 0\r\n",
        "id\tlabel\nz\tB\nx\tB\ny\tA\n",
        "x;B\ny;A\nz;B\n",
        "B\nA\nB\n",
        "id,age,class\nx,1,B\ny,2,A\nz,3,B",
    ],
)
def test_known_classes(saved, content):
    assert read_classes(saved(content), list("xyz"), None, []) == list("BAB")
    with pytest.raises(ValueError, match="--items"):
        read_classes(saved(content), list("stuvw"), None, [])
