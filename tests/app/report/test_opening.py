"""What a reader meets first, and what is left out since it says nothing."""

import re

import numpy as np
import pandas as pd
import pytest

import gpucluster
from gpucluster.app.cli.terminal import as_text
from gpucluster.app.interpretation.opening import opening
from tests.data import blobs, expression_frame


def opening_of(values, **options):
    result = gpucluster.cluster(values, **options)
    return opening(result.methods, result.run)


@pytest.fixture(scope="module")
def tumours():
    return gpucluster.cluster(expression_frame()[0] + 20)


def test_the_page_and_the_terminal_open_alike_and_without_tests(tumours, page):
    page.set_content(tumours._report)
    said = as_text(tumours.methods, tumours.run)
    assert page.locator(".answer p").all_inner_texts() == said.partition("\n\n")[0].splitlines()
    assert "Gaussian" not in said + page.inner_text("body")
    assert not page.locator("img[alt=Spectrum]").is_visible()
    page.click("#method-details > summary")
    assert "Gaussian" in page.inner_text("body") and page.locator("img[alt=Spectrum]").is_visible()


def test_the_markers_have_no_idle_columns(tumours, page):
    page.set_content(tumours._report)
    page.wait_for_selector("body[data-ready]")
    headings = page.locator("#markers th:visible").all_inner_texts()
    assert {"Symbol", "AUC"} <= set(headings) and not {"Id", "Share inside", "Share outside"} & set(headings)
    assert all(page.locator("#markers td:visible").all_inner_texts())


def test_an_annotation_that_explains_little_is_no_headline(rng):
    values, truth = blobs((1500, 1500), 5, 14)
    noise = rng.normal(size=len(truth))
    result = gpucluster.cluster(values, annotations={"age": noise + 0.25 * truth})
    (row,) = result.run["methods"]["macrostate"]["annotations"]
    assert row["p_value"] < 1e-4 and row["strength"] < 0.03
    assert "age" not in " ".join(opening(result.methods, result.run))
    assert "they follow “age”" in opening_of(values, annotations={"age": noise + 2 * truth})[0]


def test_a_batch_is_the_first_caution():
    values, truth = blobs((30, 30), 5, 14)
    sentences = opening_of(values, annotations={"batch": np.array(["a", "b"])[truth]})
    assert sentences[2] == "Beware that they may be technical, since they follow “batch”."


def test_a_gradient_opens_with_three_sentences_that_claim_no_kinds(rng):
    values = rng.normal(size=(1200, 3))
    sentences = opening_of(values, given=pd.Series(values[:, 0] > 0).astype(int).tolist())
    assert [len(re.findall(r"\.( |$)", sentence)) for sentence in sentences] == [1, 1, 1]
    assert sentences[0].startswith("One continuous population") and "gradient" in sentences[2]


def test_repr_gives_sizes_and_first_markers(tumours):
    for cluster, (line, size) in enumerate(zip(repr(tumours).splitlines()[1:], (16, 12, 8), strict=True)):
        best = tumours.markers.query("cluster == @cluster")["symbol"].iloc[0]
        assert line.split()[:4] == [str(cluster), str(size), "items", f"{best},"]
