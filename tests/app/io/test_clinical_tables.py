"""Tables of patients and of probes, as the portals and GEO write them."""

import csv

import numpy as np
import pandas as pd
import pytest

import gpucluster
from gpucluster.app.interpretation.associations import typed
from gpucluster.app.interpretation.enrichment import enrichment, matched_sets
from gpucluster.app.interpretation.markers import symbols_of
from gpucluster.app.io.annotations import cleaned, column_named, read_annotations
from gpucluster.app.io.reading import read_table
from gpucluster.app.io.table import ReadOptions
from tests.app.io import r_files as r
from tests.data import expression_frame, first_record

N = 12
NAMES = [f"S{at:02}" for at in range(N)]
GSM = [f"GSM{9000 + at}" for at in range(N)]
PATIENTS = [f"TCGA-ZZ-{1000 + at}" for at in range(N)]
TISSUE = ["liver", "lung", "skin"] * 4


def annotations(path, ids, columns=None, notes=None, **saving):
    if columns is not None:
        pd.DataFrame(columns).to_csv(path, index=False, **saving)
    return read_annotations(path, ids, None, [] if notes is None else notes)


@pytest.mark.parametrize(
    "gap", ["NA", "N/A", "[Not Available]", "[Discrepancy]", "'--", "not reported", "Unknown"]
)
def test_a_placeholder_is_missing_among_words_and_numbers(gap):
    stages = typed(pd.Series(["I", "II", gap] * 4))
    ages = typed(pd.Series([gap if at % 2 else str(40.5 + at) for at in range(N)]))
    assert list(stages.cat.categories) == ["I", "II"]
    assert (ages.dtype.kind, ages.count()) == ("f", 6)


@pytest.mark.parametrize(
    "classes", [("None", "ND", "-"), ("Na", "K", "null"), ("++", "+-", "--"), ("T", "Unknown")]
)
def test_other_words_stay_classes(classes):
    assert cleaned(pd.Series(classes)).tolist() == list(classes)


@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
@pytest.mark.parametrize("mark", ",;\t|")
@pytest.mark.parametrize(
    "note", ["RMA; log2", "a, 2|b\tc", "seen twice\nmoved, away", '5" wide', '"big" one']
)
def test_a_cell_may_hold_any_text(tmp_path, quoting, mark, note):
    columns = {"id": NAMES, "note": note, "tissue": TISSUE}
    found = annotations(tmp_path / "about.txt", NAMES, columns, sep=mark, quoting=quoting)
    assert found.to_dict("list") == {"note": [note] * N, "tissue": TISSUE}


@pytest.mark.parametrize(
    ("ids", "keys", "how"),
    [
        ([f"{name}-01" for name in PATIENTS], PATIENTS, "the same patient"),
        ([f"{name}-01A-11R-A000-07".replace("-", ".") for name in PATIENTS], PATIENTS, "the same patient"),
        (
            [f"{name}-01A-11R-A{at:03}-07" for at, name in enumerate(PATIENTS)],
            [f"{name}-01" for name in PATIENTS],
            "same sample",
        ),
        (PATIENTS, [f"{name}-01A" for name in PATIENTS], "the same patient"),
        ([f"{name}_chip{at}.CEL.gz" for at, name in enumerate(GSM)], GSM, "GSM accession"),
        (NAMES, [f"raw/{name}.cel" for name in NAMES], "without .CEL"),
    ],
)
def test_a_longer_id_finds_its_shorter_one_and_says_so(tmp_path, ids, keys, how):
    ids = [*ids[:-1], ids[-1].replace("-01", "-06")] if keys is PATIENTS else ids
    notes = []
    found = annotations(tmp_path / "about.csv", ids[::-1], {"sample": keys, "tissue": TISSUE}, notes)
    assert found["tissue"].tolist() == TISSUE[::-1]
    assert how in notes[0] or "less what all the ids share" in notes[0]


def test_a_normal_tissue_does_not_get_its_tumours_row(tmp_path):
    tumours = [f"{name}-01" for name in PATIENTS]
    ids = [f"{name}A" for name in [*tumours, f"{PATIENTS[0]}-11"]]
    assert (
        annotations(tmp_path / "a.csv", ids, {"sample": tumours, "type": "tumour"})["type"].iloc[-1] is None
    )


def test_repeated_ids_serve_where_the_wanted_columns_agree(tmp_path):
    columns = {"id": NAMES * 2, "tissue": [*["NA"] * N, *TISSUE], "drug": ["x"] * N + ["x", "y"] * 6}
    found = annotations(tmp_path / "about.csv", NAMES, columns)
    assert column_named(found, "tissue", "--batch").tolist() == TISSUE
    assert cleaned(found["drug"]).tolist() == ["x", None] * 6
    with pytest.raises(gpucluster.InputError, match=r"different labels to the same id in 'drug': S01, S03"):
        column_named(found, "drug", "--batch")


LINES = [
    ("characteristics_ch1", [f"tissue: {name}" for name in TISSUE]),
    ("characteristics_ch1", ["female"] * N),
    ("characteristics_ch1", ["smoker"] * N),
    ("characteristics_ch2", ["tissue: pool"] * N),
]
FIRST = {
    "tissue": "liver",
    "characteristics": "female",
    "characteristics 2": "smoker",
    "tissue (channel 2)": "pool",
}


def series_matrix(path, n_rows):
    lines = [
        [f"!Sample_{name}", *(f'"{cell}"' for cell in cells)]
        for name, cells in [("geo_accession", GSM), *LINES]
    ]
    table = pd.DataFrame(np.arange(n_rows * N).reshape(n_rows, N) + 0.5, columns=GSM).rename(
        index="{}_at".format
    )
    head = '!Series_title\t"Made up"\n' + "".join("\t".join(line) + "\n" for line in lines)
    body = table.to_csv(sep="\t", index_label="ID_REF")
    path.write_text(f"{head}!series_matrix_table_begin\n{body}!series_matrix_table_end\n")
    return path


def soft_family(path):
    text = "^PLATFORM = GPL1\n!platform_table_begin\n"
    text += "ID\tGENE_SYMBOL\n1_at\tTP53\n2_at\tESR1\n!platform_table_end\n"
    for at, name in enumerate(GSM):
        platform = 1 + at // 8
        text += f"^SAMPLE = {name}\n!Sample_platform_id = GPL{platform}\n"
        text += "".join(f"!Sample_{field} = {cells[at]}\n" for field, cells in LINES)
        rows = "".join(
            f"{probe}_{'at' if platform == 1 else 'st'}\t{(at * probe) % 7 + 0.5}\n" for probe in (1, 2, 3)
        )
        text += f"!sample_table_begin\nID_REF\tVALUE\n{rows}!sample_table_end\n"
    path.write_text(text)
    return path


def test_no_line_about_a_sample_replaces_another(tmp_path):
    assert (
        read_table(series_matrix(tmp_path / "a.txt", 5), ReadOptions()).about_columns.iloc[0].to_dict()
        == FIRST
    )
    for path in (series_matrix(tmp_path / "empty.txt", 0), soft_family(tmp_path / "family.soft")):
        assert annotations(path, GSM).iloc[0].to_dict().items() >= FIRST.items()


def test_a_family_gives_its_symbols_and_one_platform_at_a_time(tmp_path):
    path = soft_family(tmp_path / "family.soft")
    assert annotations(path, ["2_at", "1_at"])["GENE_SYMBOL"].tolist() == ["ESR1", "TP53"]
    with pytest.raises(gpucluster.InputError, match="--subset 'platform id=GPL1'"):
        gpucluster.read(path)
    assert list(gpucluster.read(path, columns="GSM901*").columns) == GSM[10:]
    assert list(gpucluster.cluster(path, items="columns", subset="platform id=GPL1").labels.index) == GSM[:8]


@pytest.mark.parametrize("name", ["about.rds", "about.rda"])
def test_an_r_data_frame_annotates(tmp_path, name):
    frame = r.frame(NAMES, tissue=r.vector(TISSUE))
    path = r.write(tmp_path / name, r.pairs(n=r.vector([1]), about=frame) if name.endswith("rda") else frame)
    assert annotations(path, NAMES[::-1])["tissue"].tolist() == TISSUE[::-1]


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("Gene Symbol", ["A /// B", "C", "D", "E"]),
        ("Gene names", ["A;B;A", "C", "D", "E"]),
        ("gene_assignment", ["NM_1 // A // a /// NM_2 // B // b", *(f"NM_3 // {own} // x" for own in "CDE")]),
    ],
)
def test_a_probe_counts_for_each_of_its_symbols(column, cells):
    ids = ["1_at", "2_at", "3_at", "4_at"]
    sets = matched_sets(
        {"first": ["A", "C"], "second": ["B", "D"]}, ids, symbols_of(ids, pd.DataFrame({column: cells}))
    )
    found = enrichment(sets, {0: np.array([0, 1])}, np.arange(4))
    assert found[["gene_set", "genes", "set_size"]].to_numpy().tolist() == [
        ["first", "A C", 2],
        ["second", "B", 2],
    ]
    assert found["p_value"][0] == pytest.approx(3 / 10)  # both of a set of 2, in 3 of the 5 genes


def test_a_probe_with_a_row_for_each_symbol_has_both(tmp_path):
    found = annotations(
        tmp_path / "a.csv", ["1_at", "2_at"], {"PROBEID": ["1_at", "2_at", "1_at"], "SYMBOL": list("ACB")}
    )
    assert symbols_of(["1_at", "2_at"], found) == ["A /// B", "C"]


def test_numbers_that_describe_genes_are_no_samples(tmp_path, rng):
    ratios = pd.DataFrame(rng.normal(0, 0.2, (60, N)).round(4), columns=NAMES).rename(index="p{}".format)
    about = {name: rng.integers(1000, 330_000, 60) for name in ("LocusLinkID", "ProteomeID", "clone_id")}
    about["cytogeneticLoc"] = ["0", "0", "4_2.0_cM"] * 20
    pd.concat([pd.DataFrame(about, ratios.index), ratios], axis=1).to_csv(tmp_path / "ratios.csv")
    with pytest.warns(UserWarning, match="Set aside"):
        assert list(gpucluster.read(tmp_path / "ratios.csv").columns) == NAMES


def test_a_stage_does_not_follow_the_clusters_by_its_gaps(tmp_path, rng):
    frame, truth = expression_frame()
    stages = np.where(truth == 0, "NA", rng.choice(["I", "II"], len(truth)))
    pd.DataFrame({"stage": stages}, frame.index).to_csv(tmp_path / "about.csv")
    (row,) = first_record(gpucluster.cluster(frame, annotations=tmp_path / "about.csv", stability=False))[
        "annotations"
    ]
    assert row["n"] == 20 and row["p_value"] > 0.05
