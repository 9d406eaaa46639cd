"""The controls by which a reader names the clusters, in Chromium."""

from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

import gpucluster
from tests.data import counted_cells, gene_modules

pytestmark = pytest.mark.filterwarnings("ignore:The clusters follow", "ignore:The chains have not converged")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    data, folder = counted_cells(np.repeat(range(4), [150, 120, 90, 60])), tmp_path_factory.mktemp("cells")
    data.var["gene_symbols"] = [f"<Sym{at}>" for at in range(data.n_vars)]
    return gpucluster.cluster(data, out=folder / "r"), folder / "r" / "report.html"


def opened(page, path):
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-ready]")
    return page


def column(page, table, number):
    return page.locator(f"#{table} tbody tr:visible td:nth-child({number})").all_inner_texts()


@pytest.mark.slow
def test_the_marker_table_is_sorted_searched_and_set_against_siblings(page, result):
    markers, siblings = (
        result[0].markers.query("cluster == 2"),
        result[0].sibling_markers.query("cluster == 2"),
    )
    assert opened(page, result[1]).locator("img[alt='Dot plot']").is_visible()
    assert page.text_content("body").count("prove nothing") == 1
    assert column(page, "clusters-macrostate", 4) == [f"{kind} (100%)" for kind in "abcd"]
    assert (
        page.locator("#legend li")
        .nth(2)
        .inner_text()
        .startswith(f"2 (90) c (100%): {markers['symbol'].iloc[0]}")
    )
    page.select_option("#marked", "2")
    assert column(page, "markers", 2) == markers["symbol"].tolist()
    for is_falling in (False, True):
        page.click("#markers th:has-text('log2 fold change')")
        expected = sorted(markers["log2_fold_change"], reverse=is_falling)
        np.testing.assert_allclose(list(map(float, column(page, "markers", 4))), expected, atol=0.006)
    page.select_option("#against", "sibling")
    assert set(column(page, "markers", 1)) == {f"2 against {siblings['sibling'].iloc[0]}"}
    page.fill("#marker-search", siblings["symbol"].iloc[3].upper())
    assert column(page, "markers", 3) == [siblings["feature"].iloc[3]]


def test_the_map_is_coloured_by_a_marker(page, result):
    def picture():
        return page.evaluate("document.getElementById('map').toDataURL()")

    first, second = result[0].markers["symbol"][:2]
    plain = opened(page, result[1]) and picture()
    page.fill("#gene", first.lower())
    typed = picture()
    assert first in page.inner_text("#legend")
    page.locator("#markers td button").nth(1).click()
    assert page.input_value("#gene") == second
    assert len({plain, typed, picture()}) == 3
    page.fill("#gene", "nothing")
    assert (picture(), page.inner_text("#found")) == (plain, "No gene on the map has that symbol or id.")


@pytest.mark.slow
def test_names_and_colours_last_from_level_to_level(page, tmp_path, rng):
    places = rng.normal(size=(500, 3)) + 30 * np.eye(4, 3)[np.arange(500) % 4]
    result = gpucluster.cluster(
        places @ rng.normal(size=(3, 60)) + rng.normal(size=(500, 60)), out=tmp_path / "r"
    )
    opened(page, tmp_path / "r" / "report.html")

    def legend(level):
        page.select_option("#level", str(level))
        colours = page.locator("#legend .swatch").evaluate_all("all => all.map(own => own.style.background)")
        return dict(
            zip(
                [row.split()[0] for row in page.locator("#legend li").all_inner_texts()], colours, strict=True
            )
        )

    own = result.methods["macrostate"].level
    coarser, answer, finer = legend(own - 1), legend(own), legend(own + 1)
    assert list(answer) == list(map(str, range(len(answer))))
    assert len(coarser) < len(answer) < len(finer)
    assert all(colour == answer[name.split("+")[0]] for name, colour in coarser.items())
    assert all(finer.get(name, finer.get(f"{name}.1")) == colour for name, colour in answer.items())
    assert {name.split(".")[0] for name in finer} == set(answer)


@pytest.mark.slow
def test_every_figure_is_saved_as_svg_and_png(page, result):
    opened(page, result[1]).click("#method-details > summary")
    buttons = page.locator(".save button").all()
    assert len(buttons) == 10
    for button in buttons:
        with page.expect_download() as download:
            button.click()
        path = download.value.path()
        if download.value.suggested_filename.endswith(".svg"):
            assert len(list(ElementTree.parse(path).iter())) > 10
        else:
            with open(path, "rb") as file:
                pixels = imread(file, "png")
            assert (pixels.shape[1], pixels[..., :3].std() > 0.02) == (3600, True)


@pytest.mark.slow
def test_modules_are_searched_by_gene_and_sorted_by_size(page, tmp_path):
    result = gpucluster.cluster(gene_modules()[0], preset="genes", method="potts", out=tmp_path / "r")
    sizes = result.run["methods"]["potts"]["sizes"]
    opened(page, tmp_path / "r" / "report.html").click("#method-details > summary")
    assert page.locator("img[alt='Temperature diagram']").is_visible()
    assert page.locator("#clusters-potts polyline").count() == len(sizes)
    page.click("#clusters-potts th:has-text('Items')")
    assert column(page, "clusters-potts", 2) == list(map(str, sorted(sizes)))
    page.fill("[data-filters=clusters-potts]", "GENE35")
    assert column(page, "clusters-potts", 1) == [str(result.labels["gene35"])]


@pytest.mark.slow
def test_a_revised_report_shows_its_names_and_siblings_without_an_auc(page, result, tmp_path):
    folder, source = result[1].parent, result[0].sources.input
    loaded = gpucluster.load(folder)
    revised = loaded.rename({0: "T", 1: "T", 2: "B"})
    revised.sources.input.opened = source.opened  # as if the input had been a file
    revised.write(tmp_path / "r")
    assert "0 + 1 as T, 2 as B" in opened(page, tmp_path / "r" / "report.html").text_content("#revisions")
    assert column(page, "clusters-macrostate", 1) == ["T", "B", "3"]
    page.select_option("#marked", index=1)
    page.select_option("#against", "sibling")
    assert set(column(page, "markers", 7)) == {""} and column(page, "markers", 1)[0].startswith("T")
