"""Long tables, R's files, adata.raw, and what is refused by name."""

import gzip
from pathlib import Path

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart, Reference
from scipy import sparse

import gpucluster
from gpucluster import read
from gpucluster.io.reading import read_table
from gpucluster.io.table import ReadOptions
from tests.data import expression_frame

FRAME, TRUTH = expression_frame()
R_FILES = Path(__file__).parent / "cases" / "r"
IN_R = pd.DataFrame(
    [[1, 5, 9], [0, 6, 10], [3, 7, np.nan], [0, 0, 12]], ["g1", "g2", "g3", "g4"], ["a", "b", "é"]
)

pytestmark = [pytest.mark.usefixtures("command"), pytest.mark.filterwarnings("ignore::UserWarning")]


def tidy(sample="sample", feature="gene", value="value"):
    return FRAME.rename_axis(index=sample, columns=feature).stack().rename(value).reset_index()


def assert_reads_as(expected, path, **options):
    found = read(path, **options)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found.loc[expected.index, expected.columns].to_numpy(float), expected)


@pytest.mark.parametrize(
    "names",
    [("sample", "gene", "value"), ("R.FileName", "PG.ProteinGroups", "PG.Quantity"), ("who", "what", "size")],
)
def test_a_long_table(names):
    table = tidy(*names).sample(frac=1, random_state=0)
    table.to_csv("long.csv", index=False)
    table.set_axis(range(1, len(table) + 1)).to_csv("from_r.csv", sep=";", decimal=",")
    table.to_parquet("long.parquet", index=False)
    for path in ("long.csv", "from_r.csv", "long.parquet"):
        assert_reads_as(FRAME, path)
    assert gpucluster.cluster(table).labels[FRAME.index].tolist() == TRUTH.tolist()


def test_a_long_table_among_other_columns():
    table = tidy("SampleID", "Assay", "NPX").iloc[1:]
    table = table.assign(
        dose=table["SampleID"].str[1:].astype(int) % 2, LOD=table["Assay"].str.len(), Qvalue=table["NPX"] % 1
    )
    table.to_csv("long.csv", index=False)
    found = read_table(Path("long.csv"), ReadOptions())
    assert (list(found.about_rows), list(found.about_columns), np.isnan(found.values).sum()) == (
        ["dose"],
        ["LOD"],
        1,
    )
    table.assign(Raw=2 ** table["NPX"]).to_csv("long.csv", index=False)
    with pytest.raises(ValueError, match=r"NPX, Raw. Say which with --columns"):
        read("long.csv")
    assert read("long.csv", columns="NPX").loc["s1", "g2"] == FRAME.loc["s1", "g2"]
    pd.concat([table, table[:1].assign(NPX=99)]).to_csv("long.csv", index=False)
    with pytest.raises(ValueError, match=r"several values.*'s0' and 'g1'"):
        read("long.csv")


def test_a_wide_table_with_a_design_is_not_long():
    design = pd.DataFrame({"subject": [f"p{at // 3}" for at in range(36)], "visit": list("xyz") * 12})
    design.join(FRAME.reset_index(drop=True)).to_csv("wide.csv", index=False)
    assert read("wide.csv").shape == FRAME.shape


@pytest.mark.parametrize("word", ["Filtered", "BLOQ"])
def test_a_word_for_a_gap(word):
    table = FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.1)
    table.to_csv("x.tsv", sep="\t", na_rep=word)
    assert_reads_as(table, "x.tsv")


@pytest.mark.parametrize(
    "name",
    ["matrix.rds", "integers.rds", "frame.rds", "frame_with_ids.rds", "eset.rds", "se.rds", "one.RData"],
)
def test_r_objects(name):
    assert_reads_as(IN_R, R_FILES / name)


@pytest.mark.parametrize("name", ["eset.rds", "se.rds", "sce.rds"])
def test_an_experiments_tables_become_annotations(name):
    table = read_table(R_FILES / name, ReadOptions())
    assert (table.rows, table.columns, table.samples) == (list(IN_R.index), list(IN_R.columns), "columns")
    assert (table.about_columns["group"].tolist(), table.about_rows["symbol"].tolist()) == (
        list("xyx"),
        list("ABCD"),
    )
    assert table.about_columns["age"].isna().tolist() == [False, True, False]


def test_choices_and_refusals_in_r_files():
    assert_reads_as(IN_R.fillna(11), R_FILES / "sparse.rds")
    assert_reads_as(2 * IN_R, R_FILES / "se.rds", layer="doubled")
    assert_reads_as(IN_R, R_FILES / "two.RData", sheet="m")
    Path("cut.rds").write_bytes(gzip.decompress((R_FILES / "eset.rds").read_bytes())[:300])
    for path, message in (
        (R_FILES / "two.RData", "--sheet: eset, m"),
        (R_FILES / "other.rds", "class Seurat.*saveRDS"),
        ("cut.rds", "damaged"),
    ):
        with pytest.raises(ValueError, match=message):
            read(path)


def test_raw_and_layers():
    data = anndata.AnnData(FRAME)
    data.raw = data
    data = data[:, :5].copy()
    data.layers["twice"] = sparse.csr_matrix(2 * data.X)
    data.write_h5ad("x.h5ad")
    assert_reads_as(FRAME, "x.h5ad", layer="raw")
    assert_reads_as(2 * FRAME.iloc[:, :5], "x.h5ad", layer="twice")
    assert gpucluster.cluster(data, layer="raw").run["input"]["n_features"] == 60
    for source in (data, "x.h5ad"):
        with pytest.raises(ValueError, match="It has: twice, raw"):
            gpucluster.cluster(source, layer="counts")


def test_a_flag_that_does_not_apply_is_an_error():
    FRAME.to_csv("x.csv")
    np.save("x.npy", FRAME)
    with h5py.File("x.h5", "w") as file:
        for name in ("barcodes", "indptr"):
            file[f"matrix/{name}"] = [0]
    Path("folder").mkdir()
    cases = {
        "x.csv": {"sheet": "A"},
        "x.npy": {"header": True},
        "x.h5": {"layer": "a"},
        "folder": {"layer": "a"},
    }
    for path, options in cases.items():
        with pytest.raises(ValueError, match=f"--{next(iter(options))} does not apply"):
            read(path, **options)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"COM\tmade by hand\nMTD\tmzTab-version\t1.0.0\n", "mzTab"),
        (b"<Header>\r\nFileVersion,1.7\r\n", "NanoString RCC"),
        (b"[CEL]\r\nVersion=3\r\n", "CEL"),
        (gzip.compress(b"@\0\0\0\x04\0\0\0\x80\x02", mtime=0), "CEL"),
    ],
)
def test_a_known_format_is_refused_by_name(content, name):
    Path("folder").mkdir()
    Path("folder/a.CEL").write_bytes(content)
    for path in ("folder", "folder/a.CEL"):
        with pytest.raises(ValueError, match=f"it is .*{name}"):
            read(path)


def test_workbooks_with_charts_or_uncomputed_formulas():
    FRAME.to_excel("x.xlsx")
    book, chart = openpyxl.load_workbook("x.xlsx"), BarChart()
    chart.add_data(Reference(book.active, 2, 2, 2, 9))
    book.create_chartsheet("Plot").add_chart(chart)
    book.save("x.xlsx")
    assert_reads_as(FRAME, "x.xlsx")
    with pytest.raises(ValueError, match="is a chart"):
        read("x.xlsx", sheet="Plot")
    book.worksheets[0]["C3"] = "=B3+1"
    book.save("x.xlsx")
    with pytest.raises(ValueError, match=r"formula.*\(C3\)"):
        read("x.xlsx")


def test_parquet_ranges_and_lists():
    FRAME.set_axis(pd.RangeIndex(101, 137)).to_parquet("x.parquet")
    assert read("x.parquet").index[0] == "101"
    FRAME.assign(vector=[[1.0, 2.0]] * 36).to_parquet("x.parquet")
    with pytest.raises(ValueError, match="'vector' holds a list"):
        read("x.parquet")
    assert_reads_as(FRAME, "x.parquet", drop_columns="vector")


def test_looms_escapes_are_decoded():
    with h5py.File("x.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"] = np.ones((2, 2)), [b"TNF-&#945;", b"R&D"]
        file["col_attrs/CellID"] = [b"a", b"b"]
    assert list(read("x.loom").index) == ["TNF-α", "R&D"]
