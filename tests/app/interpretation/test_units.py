"""A fold change is on the data's real scale, or is left empty."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpucluster
from tests.data import counted_cells
from tests.optional import anndata

TRUTH = np.repeat([0, 1, 2], [90, 70, 50])
COUNTS = counted_cells(TRUTH).to_df().astype(float)
SCALED = 1e4 * COUNTS.div(COUNTS.sum(axis=1), axis=0)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def markers(data):
    return gpucluster.cluster(data, given=TRUTH, report=False).markers


def assert_on_scale(found, unlog):
    expected = np.log2((unlog(found["mean_inside"]) + 1e-9) / (unlog(found["mean_outside"]) + 1e-9))
    np.testing.assert_allclose(found["log2_fold_change"], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("base", [2, np.e, 10])
@pytest.mark.parametrize("told_by", ["whole counts", "equal totals", "uns", "uns on disk"])
def test_the_base_of_the_logs(rng, tmp_path, base, told_by):
    values = SCALED.iloc[:, :90]
    if told_by != "whole counts":
        values = SCALED * rng.uniform(0.5, 1, SCALED.shape)
    if told_by == "equal totals":
        values = 1e4 * values.div(values.sum(axis=1), axis=0)
    data = anndata.AnnData(np.log1p(values) / np.log(base))
    if told_by.startswith("uns"):
        data.uns["log1p"] = {"base": None if base == np.e else base}
    data.write_h5ad(tmp_path / "x.h5ad")
    assert_on_scale(
        markers(tmp_path / "x.h5ad" if told_by == "uns on disk" else data), lambda mean: base**mean - 1
    )


def test_shares_intensities_and_cytometry(rng):
    logs = rng.normal(8, 2, 200) + rng.normal(size=(3, 200))[TRUTH] + rng.normal(0, 0.3, (len(TRUTH), 200))
    assert_on_scale(markers(logs), np.exp2)
    assert_on_scale(markers(1 / (1 + np.exp(8 - logs))), lambda mean: mean)
    assert_on_scale(gpucluster.cluster(2 ** logs[:, :8], cofactor=150, given=TRUTH).markers, np.sinh)
    assert markers(logs * np.log10(2))["log2_fold_change"].isna().all()  # nothing tells this base


@pytest.mark.parametrize("is_centred", [True, False])
def test_scaled_values_have_no_fold_change(is_centred):
    import scanpy

    data = anndata.AnnData(SCALED.loc[:, COUNTS.sum() > 0])
    scanpy.pp.log1p(data)
    scanpy.pp.scale(data, zero_center=is_centred, max_value=10)
    result = gpucluster.cluster(data, given=TRUTH)
    assert result.markers["log2_fold_change"].isna().all()
    assert result.markers["share_outside"].isna().all() == is_centred
    assert "no fold changes" in result._repr_html_()


def test_enrichment_counts_detected_genes_and_not_probes(tmp_path):
    top = markers(COUNTS).query("cluster == 0")["feature"].tolist()
    listed = [*top[:6], *COUNTS.columns.difference(top)[:14]]
    (tmp_path / "a.gmt").write_text("\t".join(["set", "", *listed, "absent0"]))
    probes = [*COUNTS.columns, *top[:3], *top[:3]]
    absent = pd.DataFrame(0.0, COUNTS.index, [f"absent{at}" for at in range(500)])
    data = anndata.AnnData(pd.concat([COUNTS[probes], absent, COUNTS.iloc[:, :9]], axis=1).to_numpy())
    data.var["symbol"] = [*probes, *absent.columns, *["---"] * 9]
    result = gpucluster.cluster(data, given=TRUTH, gene_sets=tmp_path / "a.gmt")

    detected = set(COUNTS.columns[COUNTS.sum() > 0])
    shares = data.X / data.X.sum(axis=1, keepdims=True)
    test = stats.mannwhitneyu(shares[TRUTH == 0], shares[TRUTH != 0], use_continuity=False)
    is_higher = test.statistic > (TRUTH == 0).sum() * (TRUTH != 0).sum() / 2
    is_marker = is_higher & (stats.false_discovery_control(np.nan_to_num(test.pvalue, nan=1)) < 0.05)
    genes = set(data.var["symbol"][is_marker]) & detected
    row, members = result.enrichment.iloc[0], detected.intersection(listed)
    assert (row["overlap"], row["set_size"], row["n_tested"]) == (
        len(genes & members),
        len(members),
        len(genes),
    )
    assert row["p_value"] == pytest.approx(
        stats.hypergeom.sf(row["overlap"] - 1, len(detected), len(members), len(genes))
    )
