"""A join is by ids, or it is refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucluster
from gpucluster.app.interpretation.associations import typed
from tests.data import expression_frame, read_classes

FRAME, TRUTH = expression_frame()
CLASSES = np.take(list("ABC"), TRUTH).tolist()
NUMBERS = list(range(1, len(TRUTH) + 1))
ORDER = np.random.default_rng(0).permutation(len(TRUTH))


def shuffled(**columns):
    return pd.DataFrame(columns).iloc[ORDER].set_axis(NUMBERS)


@pytest.mark.parametrize(
    ("in_matrix", "in_sheet"),
    [
        ("{}", "{}"),
        ("TCGA.AB.{:04}", "TCGA-AB-{:04}"),
        ("X{}", "{}"),
        ("Sample_{}", "{}"),
        ("{:03}", "{}"),
        ("S{}", "s{}"),
    ],
)
@pytest.mark.parametrize("index_label", [None, False, "X", "No."])
def test_row_numbers_in_front_of_the_ids_are_not_the_ids(tmp_path, in_matrix, in_sheet, index_label):
    sheet, notes = shuffled(sample_id=list(map(in_sheet.format, NUMBERS)), age=ORDER + 1, group=CLASSES), []
    sheet.to_csv(tmp_path / "sheet.csv", index_label=index_label)
    assert read_classes(tmp_path / "sheet.csv", list(map(in_matrix.format, NUMBERS)), None, notes) == CLASSES
    assert "column 'sample_id'" in notes[0]
    assert "36 of the 36 items matched" in notes[0]


@pytest.mark.parametrize("ids", ["Sample_{}", "{}", "X{}"])
def test_ids_that_fail_to_match_are_never_replaced_by_numbers(tmp_path, ids):
    shuffled(name=[f"patient{number}x" for number in NUMBERS], age=ORDER + 1, group=CLASSES).to_csv(
        tmp_path / "s.csv"
    )
    with pytest.raises(ValueError, match="None of its ids"):
        read_classes(tmp_path / "s.csv", list(map(ids.format, NUMBERS)), None, [])


def test_files_without_a_usual_delimiter_are_not_taken_by_position(tmp_path):
    path, ids = tmp_path / "labels.txt", list(FRAME.index)
    shuffled(id=ids, label=CLASSES).to_csv(path, sep=" ", index=False)
    assert read_classes(path, ids, None, []) == CLASSES
    with pytest.raises(ValueError, match="Every line differs"):
        read_classes(path, [f"other{number}" for number in NUMBERS], None, [])
    path.write_text("".join(f"{name}\t{'A' if name == 's3' else ''}\n" for name in ids[::-1]))
    assert read_classes(path, ids, None, []) == [None] * 3 + ["A"] + [None] * 32


def known(data, labels):
    return gpucluster.cluster(data, labels=labels).run["methods"]["macrostate"]["known"]


def test_pandas_objects():
    series = pd.Series(CLASSES, FRAME.index)
    for labels in (
        series.iloc[ORDER],
        series.iloc[ORDER].to_dict(),
        shuffled(id=FRAME.index, group=CLASSES),
        CLASSES,
    ):
        assert known(FRAME, labels)["ari"] == 1
    assert known(FRAME.to_numpy(), series)["ari"] == 1
    assert known(FRAME.set_axis(range(101, 137))[::-1], series.set_axis(range(101, 137)))["ari"] == 1
    with pytest.raises(ValueError, match="None of its ids"):
        known(FRAME, pd.DataFrame({"sample": "other_" + FRAME.index + "x", "group": CLASSES}))
    with pytest.raises(ValueError, match="either may be meant"):
        known(FRAME.reset_index(drop=True).iloc[ORDER], pd.Series(CLASSES))
    with pytest.warns(UserWarning, match="30 of the 36 items matched"):
        assert np.sum(known(FRAME, series[:30])["counts"]) == 30


@pytest.mark.parametrize("classes", [("+", "-", "?"), ("drug", "None", "nd"), ("HFD", "ND", "nil")])
def test_a_word_among_words_is_a_class(tmp_path, classes):
    pd.DataFrame({"status": np.take(classes, TRUTH)}, FRAME.index).to_csv(tmp_path / "s.csv")
    assert known(FRAME, tmp_path / "s.csv")["classes"] == list(classes)


def test_a_word_among_numbers_is_missing():
    ages = typed(pd.Series([*map(str, range(20, 60)), ">89", "unknown", "ND", "41,5"], dtype=object))
    assert (ages.dtype.kind, ages.isna().sum(), ages.iloc[-1]) == ("f", 3, 41.5)
    assert list(typed(pd.Series(["1", "2"] * 10 + ["NA", "pilot"])).cat.categories) == ["1", "2", "pilot"]


def test_spaces_make_no_class_and_letter_case_is_pointed_out():
    assert known(FRAME, [f"{name} " if at % 2 else name for at, name in enumerate(CLASSES)])[
        "classes"
    ] == list("ABC")
    with pytest.warns(UserWarning, match="letter case.*a, A"):
        known(FRAME, ["a", *CLASSES[1:]])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.permutations(range(12)), st.integers(3, 12), st.sampled_from(["{}", "S{}", "Sample_{}"]), st.booleans()
)
def test_a_join_is_right_or_refused(tmp_path_factory, order, n_rows, pattern, with_ids):
    ids, path = [pattern.format(number) for number in range(1, 13)], tmp_path_factory.mktemp("join") / "s.csv"
    rows = list(order[:n_rows])
    sheet = pd.DataFrame(
        {"sample": np.take(ids, rows), "class": [f"c{row % 3}" for row in rows]}, range(1, n_rows + 1)
    )
    if not with_ids:
        sheet["sample"] = [f"q{row}z" for row in rows]
    sheet.to_csv(path)
    with warnings.catch_warnings(action="ignore"):
        if with_ids:
            assert read_classes(path, ids, None, []) == [
                f"c{at % 3}" if at in rows else None for at in range(12)
            ]
        else:
            with pytest.raises(ValueError, match="None of its ids"):
                read_classes(path, ids, None, [])


def test_full_width_digits_are_numbers_in_a_matrix_and_in_an_annotation(tmp_path):
    (tmp_path / "x.tsv").write_text("id\ta\tb\nx\t１２．５\t1.5\ny\t2.5\t－３\n", encoding="utf-8")
    assert gpucluster.read(tmp_path / "x.tsv").to_numpy().tolist() == [[12.5, 1.5], [2.5, -3]]
    assert typed(pd.Series(["１.５", "2.5", "3.5"])).tolist() == [1.5, 2.5, 3.5]
