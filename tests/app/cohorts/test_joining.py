"""Files on several scales and platforms, from the join to `predict`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpucluster
from gpucluster import InputError
from gpucluster.app.cohorts.probes import probes_for_genes
from tests.app.cohorts.series import N_MARKERS, SCALES, as_probes, log_ratios, saved, series
from tests.data import same_clusters
from tests.optional import anndata

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cluster(files, **options):
    return gpucluster.cluster(files, **{"items": "columns", "batch": "file", "stability": False} | options)


def rise_of_subtype_0(result):
    own = result.markers[result.markers["cluster"] == result.labels.iloc[0]]
    return own[own["feature"].str[1:].astype(int) < N_MARKERS]["log2_fold_change"].median()


@pytest.mark.parametrize("scale", SCALES)
def test_each_scale_joins_logs_and_gets_its_labels_back(tmp_path, scale):
    (a, first), (b, second) = series("a", (20, 20, 20)), series("b", (25, 15, 15))
    files = saved(tmp_path, a=a, b=SCALES[scale](b))
    result = cluster(files, out=tmp_path / "result", report=False)
    assert same_clusters(np.r_[first, second], result.labels.to_numpy())
    assert rise_of_subtype_0(result) == pytest.approx(2, abs=0.2)
    assert [row["scale"] for row in result.run["input"]["files"]] == [
        "logs",
        scale.replace("natural", "logs"),
    ]
    loaded = gpucluster.load(tmp_path / "result")
    assert loaded.predict(files)["cluster"].equals(result.labels)
    one = SCALES[scale](b)["b3"].round(4)
    assert loaded.predict(one)["cluster"].item() == result.labels["b3"]


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["intensities", "log ratios"])
@pytest.mark.parametrize(
    "shares", [((64, 16), (16, 64)), ((25, 25, 25), (30, 30, 0)), ((56, 12, 12), (12, 12, 56))], ids=str
)
def test_cohorts_may_hold_other_shares_or_lack_a_subtype(tmp_path, scale, shares):
    (a, first), (b, second) = series("a", shares[0]), series("b", shares[1])
    result = cluster(saved(tmp_path, a=a, b=SCALES[scale](b)))
    assert same_clusters(np.r_[first, second], result.labels.to_numpy())


@pytest.mark.parametrize("n_files", [1, 2])
@pytest.mark.parametrize("sizes", [(40, 8, 8), (0, 25, 25)], ids=str)
def test_a_new_cohort_of_another_mix_is_predicted_from_its_probes(tmp_path, n_files, sizes):
    (a, truth), (b, _), (new, theirs) = (
        series("a", (20, 20, 20)),
        series("b", (20, 20, 20)),
        series("c", sizes),
    )
    result = cluster(saved(tmp_path, a=a, b=2**b)[:n_files])
    probes, symbols = as_probes(new, "c")
    found = result.predict(log_ratios(probes), batch=True, feature_annotations=symbols)["cluster"]
    expected = result.labels.to_numpy()[np.searchsorted(truth, theirs)]
    assert (found == expected).mean() > 0.95


def test_a_few_samples_of_an_unknown_platform_are_refused(tmp_path):
    (a, _), (b, _) = series("a", (20, 20)), series("b", (20, 20))
    result = cluster(saved(tmp_path, a=a, b=2**b))
    with pytest.raises(InputError, match="scale of none of the fitted files"):
        result.predict(log_ratios(series("c", (2, 2))[0]))


def test_probes_are_joined_by_gene_through_the_command(command):
    (a, first), (b, second), (c, third) = (series(name, (15, 15)) for name in "abc")
    (a, of_a), (b, of_b) = as_probes(a, "a"), as_probes(b[:500], "b")
    files = saved(Path(), a=a, b=2**b, c=log_ratios(c).rename(index=str.lower))
    of_a.to_csv("a.csv")
    of_b.to_csv("b.csv")
    tables = [word for table in ("a.csv", "b.csv", "-") for word in ("--feature-annotations", table)]
    said = command("cluster", *files, *tables, "--items", "columns", "--batch", "file", "--out", "r").stdout
    result = gpucluster.load("r")
    assert same_clusters(np.r_[first, second, third], result.labels.to_numpy())
    assert rise_of_subtype_0(result) == pytest.approx(2, abs=0.2)
    assert [row["lost"] for row in result.run["input"]["files"]] == [100, 0, 100]
    assert all(
        "1,001 probes to 500 genes, log2" in text for text in (said, Path("r/report.html").read_text())
    )
    assert result.predict("b.tsv")["cluster"].equals(result.labels[b.columns])
    command("run", "r/job.yaml", "--out", "again")
    assert Path("again/labels.tsv").read_bytes() == Path("r/labels.tsv").read_bytes()
    assert "2 tables for 3 file(s)" in command("cluster", *files, *tables[:4], code=1).stderr


def test_symbols_may_come_in_the_files(tmp_path):
    (a, first), (b, second) = series("a", (15, 15)), series("b", (15, 15))
    (a, of_a), (b, of_b) = as_probes(a, "a"), as_probes(b, "b")
    (text,) = saved(tmp_path, a=pd.concat([of_a, a], axis=1))
    lines = ["^PLATFORM = GPL1", "!platform_table_begin", of_b.to_csv(sep="\t") + "!platform_table_end"]
    for name, values in b.items():
        table = values.rename("VALUE").rename_axis("ID_REF").to_csv(sep="\t")
        lines += [f"^SAMPLE = {name}", "!sample_table_begin", table + "!sample_table_end"]
    (tmp_path / "b.soft").write_text("\n".join(lines) + "\n")
    result = cluster([text, tmp_path / "b.soft"], export="h5ad", out=tmp_path / "r", report=False)
    assert same_clusters(np.r_[first, second], result.labels.to_numpy())
    assert anndata.read_h5ad(tmp_path / "r" / "clusters.h5ad").var_names[:2].tolist() == ["G0", "G1"]


def test_a_gene_takes_its_own_most_variable_probe():
    symbols = ["A /// B", "a", "A", "", "C /// B", "D"]
    assert probes_for_genes(symbols, np.array([9, 1, 2, 9, 1, np.nan]))["place"].to_dict() == {
        "A": 2,
        "C": 4,
        "D": 5,
    }


def test_too_few_shared_genes_name_the_file_that_costs_most(tmp_path):
    a, b, c = (series(name, (5, 5))[0] for name in "abc")
    odd = b.rename(index=lambda gene: gene if int(gene[1:]) < 20 else f"X{gene}")
    with pytest.raises(InputError, match=r"share only 20 features. b.tsv costs the most.* would share 550"):
        cluster(saved(tmp_path, a=a, b=odd, c=c[:550]))


def test_alike_files_that_are_no_batches_stay_as_they_are(tmp_path):
    whole, truth = series("a", (30, 30))
    files = saved(tmp_path, normal=whole.loc[:, truth == 0], tumour=whole.loc[:, truth == 1])
    for batch in (None, np.arange(60) % 2):
        result = cluster(files, batch=batch)
        assert same_clusters(truth, result.labels.to_numpy())
        assert [row["done"] for row in result.run["input"]["files"]] == ["nothing"] * 2


def test_files_of_two_scales_are_not_pooled_without_a_batch_either(tmp_path):
    (a, first), (b, second) = series("a", (20, 20)), series("b", (20, 20))
    b.iloc[50], b.iloc[60:70, :3] = np.nan, np.nan
    result = cluster(saved(tmp_path, a=2**a, b=b), batch=None)
    assert same_clusters(np.r_[first, second], result.labels.to_numpy())
    assert any("brought to one scale" in warning for warning in result.run["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_streamed_files_give_the_same(tmp_path, backend, stored):
    (a, first), (b, second) = series("a", (20, 20)), series("b", (20, 20))
    files = [tmp_path / "a.h5ad", tmp_path / "b.h5ad"]
    for file, table in zip(files, (a.T, 2**b.T), strict=True):
        anndata.AnnData(stored(table.to_numpy()), table[[]], table.T[[]]).write_h5ad(file)
    held, streamed = (
        cluster(files, items="rows", memory_limit=own, backend=backend) for own in (None, "100kB")
    )
    assert same_clusters(np.r_[first, second], held.labels.to_numpy())
    pd.testing.assert_frame_equal(held.markers, streamed.markers, rtol=1e-4)


def test_after_a_fit_on_probes_a_gene_stands_for_its_best_probe(tmp_path):
    (a, truth), (new, theirs) = series("a", (25, 25, 25)), series("c", (20, 20, 20))
    probes, symbols = as_probes(a, "a")
    result = cluster(probes, batch=None, feature_annotations=symbols)
    found = result.predict(log_ratios(new), batch=True)["cluster"]
    assert (found == result.labels.to_numpy()[np.searchsorted(truth, theirs)]).mean() > 0.95
