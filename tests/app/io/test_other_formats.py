"""Long tables, R's files, adata.raw, and what is refused by name."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import gpucluster
from gpucluster import read
from gpucluster.app.io.reading import read_table
from gpucluster.app.io.table import ReadOptions
from tests.data import expression_frame
from tests.optional import anndata, h5py, openpyxl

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
    book, chart = openpyxl.load_workbook("x.xlsx"), openpyxl.chart.BarChart()
    chart.add_data(openpyxl.chart.Reference(book.active, 2, 2, 2, 9))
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


def test_whole_row_names_are_ids_unless_a_filter_left_them():
    assert_reads_as(IN_R.set_axis(["7157", "1956", "672", "4609"]), R_FILES / "entrez.rds")
    assert_reads_as(IN_R.iloc[[3, 1, 0]], R_FILES / "filtered.rds")


def test_no_column_of_an_r_table_is_lost():
    table = read_table(R_FILES / "odd_columns.rds", ReadOptions())
    assert (table.rows, table.columns) == (list(IN_R.index), ["a", "a", "inner.b", "inner.é"])
    np.testing.assert_array_equal(table.values, IN_R.iloc[:, [0, 1, 1, 2]])
    assert table.about_rows["tags"].tolist() == ["x", "y, z", "", "x"]
    assert str(table.about_rows["day"][3].date()) == "2020-01-04"
    about = read_table(R_FILES / "nested.rds", ReadOptions()).about_columns
    assert list(about) == ["group", "group", "qc.depth"]
    assert about.to_numpy().tolist() == [["x", 1, 4], ["x", 2, 5], ["y", 3, 6]]


def test_an_expression_set_with_a_promise_and_a_matrix_without_names():
    assert_reads_as(IN_R, R_FILES / "promise.rds")


def test_a_workspaces_side_table_is_not_taken_for_its_data():
    with pytest.raises(ValueError, match=r"'y', of class DGEList.*--sheet samples"):
        read(R_FILES / "side_table.RData")
    with pytest.warns(UserWarning, match="Read the object 'm', and not: helper, settings"):
        assert_reads_as(IN_R, R_FILES / "functions.RData")


def test_one_measure_is_asked_for_in_a_two_colour_matrix():
    wide = pd.concat({"CH1": FRAME.T + 9, "LOG_RATIO": FRAME.T}, axis=1).swaplevel(axis=1).sort_index(axis=1)
    heads = [
        ["Scan REF", *wide.columns.get_level_values(0)],
        ["Reporter REF", *wide.columns.get_level_values(1)],
    ]
    Path("x.txt").write_text(
        "".join("\t".join(head) + "\n" for head in heads) + wide.to_csv(sep="\t", header=False)
    )
    with pytest.raises(ValueError, match=r"CH1, LOG_RATIO. Say which with --columns"):
        read("x.txt")
    assert_reads_as(FRAME.T, "x.txt", columns="LOG_RATIO")


def test_a_zipped_zarr_store_with_or_without_its_folder():
    anndata.AnnData(FRAME).write_zarr("x.zarr")
    assert_reads_as(FRAME, shutil.make_archive("inside", "zip", "x.zarr"))
    assert_reads_as(FRAME, shutil.make_archive("around", "gztar", ".", "x.zarr"))


@pytest.mark.parametrize("block", [0, 512])
def test_mudata_is_refused_by_name_and_anndata_may_follow_a_user_block(block):
    with h5py.File("x.h5mu", "w", userblock_size=block) as file:
        for name in ("mod/rna", "obs", "var"):
            file.create_group(name)
    with pytest.raises(ValueError, match="MuData"):
        read("x.h5mu")
    with h5py.File("x.h5ad", "w", userblock_size=block) as file:
        anndata.io.write_elem(file, "/", anndata.AnnData(FRAME))
    np.testing.assert_array_equal(read_table(Path("x.h5ad"), ReadOptions(held_up_to=0)).values[:], FRAME)


def test_a_split_pool_folder_even_with_as_many_cells_as_genes():
    square = FRAME.iloc[:, :36]
    Path("run").mkdir()
    io.mmwrite("run/count_matrix.mtx", sparse.coo_array(square))
    pd.DataFrame({"genome": "hg38", "gene_id": square.columns}).to_csv("run/all_genes.csv")
    pd.DataFrame({"bc_wells": square.index, "sample": TRUTH}).to_csv("run/cell_metadata.csv", index=False)
    assert_reads_as(square, "run")
    assert read_table(Path("run"), ReadOptions()).about_rows["sample"].tolist() == list(map(str, TRUTH))


def test_annotations_that_differ_in_case_are_not_confused():
    sheet = pd.DataFrame({"cluster": np.arange(36) % 2, "Cluster": TRUTH}, FRAME.index)
    assert gpucluster.cluster(FRAME, annotations=sheet, given="Cluster").labels.tolist() == TRUTH.tolist()
    with pytest.raises(ValueError, match="may mean any of cluster, Cluster"):
        gpucluster.cluster(FRAME, annotations=sheet, given="CLUSTER")
