"""Files in the layouts of real programs, where a plain reading would be wrong."""

import gzip
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from gpucluster import read
from gpucluster.app.io.reading import read_table
from gpucluster.app.io.table import ReadOptions
from gpucluster.app.io.text import encodings
from tests.data import public_file, read_classes
from tests.optional import h5py

CASES = Path(__file__).with_name("cases")
COUNTS, SIGNALS = [[5, 7], [50, 70], [0, 2]], [[5.5, 7.5], [50.5, 70.5]]
GENES = ["g1", "g2", "g3"]
RIGHT = {
    "detection.txt": (
        ["p1", "p2", "p3"],
        ["A.AVG_Signal", "B.AVG_Signal"],
        [[120.5, 130.5], [80.5, 85.5], [900.5, 950.5]],
        "Took the avg signal",
    ),
    "coordinates.tsv": (GENES, ["A", "B"], COUNTS, "start, end, Length"),
    "htseq.tsv": (GENES, ["A", "B"], COUNTS, "tally"),
    "hours.tsv": (
        ["p1", "p2", "p3"],
        ["0", "0.5", "1", "2"],
        [[5.1, 5.4, 6.2, 7.3], [8.8, 8.1, 7.5, 7.2], [3.3, 3.4, 3.1, 3.6]],
        None,
    ),
    "calls.res": (["p1", "p2"], ["A", "B"], [[120, 30], [-5, 400]], None),
    "two_headers.txt": (GENES[:2], ["A", "B"], SIGNALS, "more row"),
    "gds.soft": (["p1", "p2"], ["GSM1", "GSM2"], SIGNALS, None),
    "family.soft": (["p1", "p2"], ["GSM1", "GSM2"], SIGNALS, None),
    "proteinGroups.txt": (
        ["P1", "P2;P3", "P4"],
        ["LFQ intensity A", "LFQ intensity B"],
        [[1000, 1200], [0, 800], [300, 350]],
        "lfq intensity",
    ),
    "id_last.csv": (GENES, ["A", "B"], [*SIGNALS, [1.5, 2.5]], "ids from column 3"),
    "geo": (["E1", "E2"], ["AAAC-1", "AAAG-1"], [[3, 0], [0, 4]], None),
    "geo/GSE0_counts.mtx": (["E1", "E2"], ["AAAC-1", "AAAG-1"], [[3, 0], [0, 4]], None),
}


def read_and_warnings(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return read(path, **options), " ".join(str(warning.message) for warning in caught)


def assert_table(frame, rows, columns, values):
    assert (list(frame.index), list(frame.columns)) == (list(rows), list(columns))
    np.testing.assert_array_equal(frame.to_numpy(), values)


@pytest.mark.parametrize("name", RIGHT)
def test_cases(name):
    *table, warning = RIGHT[name]
    frame, said = read_and_warnings(CASES / name)
    assert_table(frame, *table)
    assert warning in said if warning else not said


def test_cases_that_are_errors_or_labels():
    with pytest.raises(ValueError, match=r"1\.500 may be 1500.*--decimal"):
        read(CASES / "thousands.tsv")
    assert read(CASES / "thousands.tsv", decimal=",")["A"].tolist() == [120, 15400, 7]
    with pytest.raises(ValueError, match="salmon for one sample"):
        read(CASES / "quant.sf")
    assert read_classes(CASES / "clinical.txt", ["B", "A"], None, []) == ["y", "x"]
    assert read_classes(CASES / "clinical.txt", ["A.AVG_Signal", "B.AVG_Signal"], None, [], "PATIENT_ID") == [
        "P1",
        "P1",
    ]
    assert list(read(CASES / "detection.txt", columns="*Pval")) == ["A.Detection Pval", "B.Detection Pval"]
    assert list(read(CASES / "coordinates.tsv", columns="^(A|Length)$")) == ["Length", "A"]


@pytest.fixture
def samples(rng):
    counts = rng.poisson(rng.lognormal(6, 1.5, (60, 1)), (60, 4)).astype(float)
    return pd.DataFrame(
        counts, pd.Index([f"g{at}" for at in range(60)], name="gene"), ["wt_1", "wt_2", "ko_1", "ko_2"]
    )


EXTRAS = {
    "DESeq2": lambda frame, rng: {
        "baseMean": frame.mean(axis=1),
        "log2FoldChange": rng.normal(size=60),
        "stat": rng.normal(size=60),
        "padj": rng.random(60),
    },
    "limma": lambda frame, rng: {
        "logFC": rng.normal(size=60),
        "t": rng.normal(size=60),
        "P.Value": rng.random(60),
        "adj.P.Val": rng.random(60),
    },
    "a length of the counts' size": lambda frame, rng: {"Length": rng.integers(200, 900, 60)},
    "summaries": lambda frame, rng: {
        "Mean": frame.mean(axis=1),
        "Total": frame.sum(axis=1),
        "SD": frame.std(axis=1).round(2),
    },
    "BioMart": lambda frame, rng: {
        "Chromosome/scaffold name": rng.choice(["1", "2", "X"], 60),
        "Gene start (bp)": rng.integers(10**6, size=60),
    },
    "lists of numbers": lambda frame, rng: {"hits": rng.choice(["1", "2", "3", "2;1"], 60)},
    "empty": lambda frame, rng: {"Description": np.nan, "curator": np.nan},
    "p-values for each sample": lambda frame, rng: {
        f"{name} Detection Pval": rng.random(60) for name in frame
    },
}


@pytest.mark.parametrize("kind", EXTRAS)
@pytest.mark.parametrize("first", [False, True])
def test_columns_that_are_no_samples(tmp_path, samples, rng, kind, first):
    extras = pd.DataFrame(EXTRAS[kind](samples, rng), samples.index)
    pd.concat([extras, samples] if first else [samples, extras], axis=1).to_csv(tmp_path / "x.csv")
    frame = read_and_warnings(tmp_path / "x.csv")[0]
    pd.testing.assert_frame_equal(frame, samples)
    assert all(name in " ".join(frame.attrs["notes"]) for name in extras)


def test_names_alone_do_not_cost_a_table_its_measurements(tmp_path, samples, rng):
    sizes = pd.DataFrame(
        rng.lognormal([1, 3, 0, 6, 2], 0.3, (30, 5)), columns=["length", "width", "height", "weight", "score"]
    )
    for frame in (
        sizes.set_axis(samples.index[:30]),
        samples.set_axis(["Max", "Min", "T", "B"], axis=1),
        samples.add_suffix(" count"),
    ):
        frame.to_csv(tmp_path / "x.csv")
        np.testing.assert_allclose(read_and_warnings(tmp_path / "x.csv")[0], frame)


def test_a_column_unlike_all_others_is_kept_with_a_warning(tmp_path, samples, rng):
    samples.assign(where=rng.integers(10**7, 10**8, 60)).to_csv(tmp_path / "x.csv")
    frame, said = read_and_warnings(tmp_path / "x.csv")
    assert (frame.shape, said[:10]) == ((60, 5), "Kept where")


@pytest.mark.parametrize(
    ("content", "columns", "about"),
    [
        (
            "id\tA\tB\ngroup\twt\tko\nsex\tf\tm\ng1\t5\t7\ng2\t50\t70\ng3\t0\t2\n",
            "AB",
            {"group": ["wt", "ko"], "sex": ["f", "m"]},
        ),
        (
            "id,A,A,B,B\ngene,raw_count,scaled_estimate,raw_count,scaled_estimate\ng1,5,.1,7,.2\ng2,50,.3,70,.3\ng3,0,0,2,.1\n",
            "AB",
            {"gene": ["raw_count"] * 2},
        ),
        ("id\tA\tB\nN_unmapped\t9\t9\nN_noFeature\t9\t9\ng1\t5\t7\ng2\t50\t70\ng3\t0\t2\n", "AB", None),
        ("dose\t10\t1\ng1\t5\t7\ng2\t50\t70\ng3\t0\t2\n", ["10", "1"], None),
        (",A,B,gene_id\n0,5,7,g1\n1,50,70,g2\n2,0,2,g3\n", "AB", None),
        ("chr,gene,A,B\nchr1,g1,5,7\nchr1,g2,50,70\nchr2,g3,0,2\n", "AB", None),
        (
            "Protein IDs\tIntensity\tIntensity A\tIntensity B\tReverse\ng1\t12\t5\t7\t\n"
            "g2\t120\t50\t70\t\nR\t2\t1\t1\t+\ng3\t2\t0\t2\t\n",
            ["Intensity A", "Intensity B"],
            None,
        ),
    ],
)
def test_headers_ids_and_rows(tmp_path, content, columns, about):
    (tmp_path / "x.txt").write_text(content)
    table = read_table(tmp_path / "x.txt", ReadOptions())
    assert_table(table.frame(), GENES, columns, COUNTS)
    assert about is None or table.about_columns.to_dict("list") == about


def test_a_thousands_point_far_down_a_file_is_doubted(tmp_path):
    (tmp_path / "x.tsv").write_text(
        "gene\tA\tB\n" + "".join(f"g{at}\t{at}\t7\n" for at in range(500)) + "last\t1.200\t3\n"
    )
    with pytest.raises(ValueError, match="may be 1200"):
        read(tmp_path / "x.tsv")


PROGRAMS = {
    "{}/quant.sf": ("Name\tLength\tEffectiveLength\tTPM\tNumReads\n", "{}\t9\t8\t1.5\t{}\n", ""),
    "{}/out/abundance.tsv": ("target_id\tlength\teff_length\test_counts\ttpm\n", "{}\t9\t8\t{}\t1.5\n", ""),
    "{}.genes.results": (
        "gene_id\ttranscript_id(s)\tlength\teffective_length\texpected_count\tTPM\tFPKM\n",
        "{}\tt\t9\t8\t{}\t1\t1\n",
        "",
    ),
    "{}.htseq.txt.gz": ("", "{}\t{}\n", "__no_feature\t900\n__ambiguous\t80\n"),
    "{}_ReadsPerGene.out.tab": ("N_unmapped\t9\t9\t9\nN_noFeature\t9\t900\t9\n", "{0}\t99\t0\t{1}\n", ""),
}


@pytest.mark.parametrize("pattern", PROGRAMS)
@pytest.mark.parametrize("packed", [None, "zip", "tar.gz"])
def test_one_file_for_each_sample(tmp_path, pattern, packed):
    (head, line, tail), folder = PROGRAMS[pattern], tmp_path / "study"
    for sample, counts, step in zip("AB", np.transpose(COUNTS), (1, -1), strict=True):
        (file := folder / pattern.format(sample)).parent.mkdir(parents=True, exist_ok=True)
        content = (head + "".join(list(map(line.format, GENES, counts))[::step]) + tail).encode()
        file.write_bytes(gzip.compress(content) if file.suffix == ".gz" else content)
    (folder / "README.txt").write_text("about 1\nthese 2\n")
    with pytest.raises(ValueError, match="for one sample"):
        read(file)
    if packed == "zip":
        with zipfile.ZipFile(tmp_path / "study.zip", "w") as archive:
            for path in folder.rglob("*"):
                archive.write(path, path.relative_to(tmp_path))
    elif packed:
        with tarfile.open(tmp_path / "study.tar.gz", "w:gz") as archive:
            archive.add(folder, "study")
    assert_table(read(tmp_path / f"study.{packed}" if packed else folder), GENES, "AB", COUNTS)


def test_archives_hold_one_data_set_within_the_limit(tmp_path, monkeypatch):
    def zipped(**members):
        with zipfile.ZipFile(tmp_path / "x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return tmp_path / "x.zip"

    table = "id,A,B\ng1,5,7\ng2,50,70\ng3,0,2\n"
    assert_table(read(zipped(**{"data/x.csv": table, "__MACOSX/._x.csv": "\0"})), GENES, "AB", COUNTS)
    with pytest.raises(ValueError, match="but: one, two"):
        read(zipped(one=table, two=table))
    with pytest.raises(ValueError, match="points outside"):
        read(zipped(**{"../x.csv": table}))
    monkeypatch.setattr(encodings, "memory_limit", lambda: 300_000)
    with pytest.raises(ValueError, match="unpacked archive is larger than the limit"):
        read(zipped(big="1,2\n" * 10**6))


def write_hdf5(path, datasets):
    with h5py.File(path, "w") as file:
        for name, content in datasets.items():
            file[name] = content
    return path


_CSC, _IDS, _CELLS = sparse.csc_array(COUNTS), np.array(GENES, "S"), np.array(["A", "B"], "S")
_PARTS = {
    "data": _CSC.data,
    "indices": _CSC.indices,
    "indptr": _CSC.indptr,
    "shape": [3, 2],
    "barcodes": _CELLS,
}
HDF5 = {
    "10x v3": {f"matrix/{name}": part for name, part in (_PARTS | {"features/id": _IDS}).items()},
    "10x v2": {f"GRCh38/{name}": part for name, part in (_PARTS | {"genes": _IDS}).items()},
    "loom": {"matrix": COUNTS, "row_attrs/Gene": _IDS, "col_attrs/CellID": _CELLS, "col_attrs/dose": [1, 2]},
    "gctx": {
        "0/DATA/0/matrix": np.transpose(COUNTS),
        "0/META/ROW/id": _IDS,
        "0/META/COL/id": _CELLS,
        "0/META/COL/dose": [1, 2],
    },
}


@pytest.mark.parametrize("kind", HDF5)
def test_formats_on_hdf5(tmp_path, kind):
    path = write_hdf5(tmp_path / "x.h5", HDF5[kind])
    (tmp_path / "x.gz").write_bytes(gzip.compress(path.read_bytes()))
    for source in (path, tmp_path / "x.gz"):
        assert_table(read(source), GENES, "AB", COUNTS)
    assert "10x" in kind or read_table(path, ReadOptions()).about_columns["dose"].tolist() == [1, 2]
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(path)
    with pytest.raises(ValueError, match="not AnnData, 10x, loom, gctx or ARCHS4"):
        read(write_hdf5(path, {"other": [1]}))


def test_scanpy_reads_our_10x_file_alike(tmp_path):
    import scanpy

    more = {
        f"matrix/features/{name}": np.array([cell] * 3, "S")
        for name, cell in {"feature_type": "Gene Expression", "genome": "x"}.items()
    }
    path = write_hdf5(tmp_path / "x.h5", HDF5["10x v3"] | more | {"matrix/features/name": _IDS})
    np.testing.assert_array_equal(read(path).to_numpy(), scanpy.read_10x_h5(path).X.toarray().T)


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet(tmp_path, samples, indexed):
    frame = samples.assign(padj=0.5, symbol="x")
    (frame if indexed else frame.reset_index()).to_parquet(tmp_path / "x.parquet")
    assert_table(read_and_warnings(tmp_path / "x.parquet")[0], samples.index, samples.columns, samples)


def test_several_prefixed_triplets_in_one_folder(tmp_path):
    for sample in ("GSM1", "GSM10"):
        scipy_io.mmwrite(tmp_path / f"{sample}_matrix.mtx", sparse.coo_array(COUNTS).T)
        (tmp_path / f"{sample}_features.tsv").write_text("g1\ng2\ng3\n")
        (tmp_path / f"{sample}_barcodes.tsv.gz").write_bytes(
            gzip.compress(f"{sample}a\n{sample}b\n".encode())
        )
    with pytest.raises(ValueError, match="holds 2"):
        read(tmp_path)
    assert_table(read(tmp_path / "GSM10_matrix.mtx"), ["GSM10a", "GSM10b"], GENES, np.transpose(COUNTS))


def test_files_bring_their_own_annotations(tmp_path):
    series, gct = (
        read_table(public_file(f"formats/{name}"), ReadOptions())
        for name in ("GSE51280_series_matrix.txt.gz", "test_p100.gct")
    )
    assert len(series.about_columns) == 24
    assert "source name" in series.about_columns
    assert len(gct.about_columns) == 96 > gct.about_columns["pert_iname"].nunique() > 1
    subsets = "".join(
        f"^SUBSET = {name}\n!subset_description = {name}\n!subset_sample_id = GSM{at}\n!subset_type = agent\n"
        for at, name in ((1, "none"), (2, "drug"))
    )
    (tmp_path / "x.soft").write_text(subsets.join(["^DATABASE = Geo\n", (CASES / "gds.soft").read_text()]))
    assert read_table(tmp_path / "x.soft", ReadOptions()).about_columns["agent"].tolist() == ["none", "drug"]


@pytest.mark.parametrize(
    ("entries", "first"),
    [
        (b"1 1 5\n2 2 3 ", 5),
        (b"1 1 5.5\n2 2 3\n", 5.5),
        (b"1 1 5\n2 2 3x", None),
        (b"1 1 5\0\n2 2 3\n", None),
    ],
)
def test_matrix_market_entries_neither_crash_nor_are_cut_short(tmp_path, entries, first):
    (path := tmp_path / "x.mtx").write_bytes(
        b"%%MatrixMarket matrix coordinate integer general\n3 2 2\n" + entries
    )
    if first is None:
        with pytest.raises(ValueError, match=r"which is no number|not a text table"):
            read(path)
    else:
        with pytest.warns(UserWarning, match="numbered"):
            assert read(path).iloc[0, 0] == first


def test_soft_with_trailing_spaces_or_without_entities(tmp_path):
    text, path = (CASES / "family.soft").read_text(), tmp_path / "x.soft"
    path.write_text(text.replace("\n", " \n"))
    assert read(path).equals(read(CASES / "family.soft"))
    path.write_text("\t" + text.replace("\n^", "\n\t^"))
    with pytest.raises(ValueError, match="SOFT file is damaged"):
        read(path)


def test_a_total_that_includes_the_tallies(tmp_path):
    (path := tmp_path / "x.tsv").write_text(
        "gene\tA\tB\ng1\t5\t7\ng2\t50\t70\n__no_feature\t100\t200\nTotal\t155\t277\n"
    )
    assert list(read_and_warnings(path)[0].index) == ["g1", "g2"]
