"""Markers, against scanpy and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import gpucluster
from gpucluster.app.interpretation import ranks
from tests.data import counted_cells, expression_frame
from tests.optional import anndata

KINDS = np.repeat([0, 1, 2], [300, 200, 100])

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore:The clusters follow")


@pytest.fixture(scope="module")
def cells():
    data = counted_cells(KINDS, effect=0.4)
    data.var["gene_symbols"] = [f"SYM{at}" for at in range(data.n_vars)]
    return data


@pytest.fixture(scope="module")
def scanpys(cells):
    import scanpy

    data = anndata.AnnData(sparse.csr_matrix(cells.X, dtype=float), var=cells.var)
    data.obs["cluster"] = pd.Categorical(KINDS.astype(str))
    scanpy.pp.normalize_total(data)
    scanpy.pp.log1p(data)
    scanpy.tl.rank_genes_groups(data, "cluster", method="wilcoxon", tie_correct=True, pts=True)
    return scanpy.get.rank_genes_groups_df(data, None).astype({"group": int}).set_index(["group", "names"])


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize(("exactly_up_to", "tolerance"), [(10**9, 1e-3), (0, 0.03)])
@pytest.mark.slow
def test_against_scanpy(cells, scanpys, backend, monkeypatch, is_dense, exactly_up_to, tolerance):
    monkeypatch.setattr(ranks, "_RANKED_EXACTLY", exactly_up_to)
    data = anndata.AnnData(cells.X.toarray(), cells.obs, cells.var) if is_dense else cells
    result = gpucluster.cluster(data, n_features=100, backend=backend)
    markers = result.markers
    assert result.labels.tolist() == KINDS.tolist()
    assert markers["feature"].nunique() > 100  # not only the kept ones
    assert markers["symbol"].tolist() == markers["feature"].str.replace("g", "SYM").tolist()
    theirs = scanpys.loc[list(zip(markers["cluster"], markers["feature"], strict=True))]
    np.testing.assert_allclose(markers["z"], theirs["scores"], rtol=tolerance)
    np.testing.assert_allclose(np.log(markers["p_adjusted"]), np.log(theirs["pvals_adj"]), rtol=3 * tolerance)
    np.testing.assert_allclose(markers["log2_fold_change"], theirs["logfoldchanges"], rtol=1e-4)
    np.testing.assert_allclose(markers["share_inside"], theirs["pct_nz_group"])
    np.testing.assert_allclose(markers["share_outside"], theirs["pct_nz_reference"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_auc_and_p_with_ties_signs_and_gaps_against_scipy(wrap, seed):
    frame, truth = expression_frame(seed=seed)
    values = frame.round().mask(np.random.default_rng(seed).random(frame.shape) < 0.03).to_numpy()
    result = gpucluster.cluster(wrap(values), given=truth)
    for table, others in ((result.markers, None), (result.sibling_markers, "sibling")):
        assert len(table) > 30
        for row in table.itertuples():
            column = values[:, int(row.feature) - 1]
            rest = truth != row.cluster if others is None else truth == row.sibling
            own, rest = (part[~np.isnan(part)] for part in (column[truth == row.cluster], column[rest]))
            test = stats.mannwhitneyu(own, rest, use_continuity=False, method="asymptotic")
            assert (row.auc, row.p_value) == pytest.approx(
                (test.statistic / len(own) / len(rest), test.pvalue)
            )


def test_siblings_are_told_apart_by_what_they_do_not_share():
    frame, truth = expression_frame((30, 25, 20))
    frame.iloc[truth < 2, 40:] += 6
    frame.iloc[truth == 2, 20:30] += 6
    table = gpucluster.cluster(frame).sibling_markers.query("cluster == 1 and rank <= 10")
    assert set(table["sibling"]) == {0}
    assert set(table["feature"]) == set(frame.columns[10:20])


def test_scanpys_own_marker_plots_work(cells, tmp_path):
    import matplotlib
    import scanpy

    matplotlib.use("agg")
    data, result = cells.copy(), gpucluster.cluster(cells)
    result.annotate(data)
    data.write_h5ad(tmp_path / "x.h5ad")
    data = anndata.read_h5ad(tmp_path / "x.h5ad")
    best = result.markers.query("rank <= 3")["feature"].tolist()
    assert (
        scanpy.get.rank_genes_groups_df(data, None).groupby("group", observed=True).head(3)["names"].tolist()
        == best
    )
    assert (
        scanpy.pl.rank_genes_groups_dotplot(data, n_genes=3, dendrogram=False, return_fig=True).var_names
        == best
    )
    assert len(scanpy.pl.rank_genes_groups(data, key="gpucluster_markers", show=False)) == 3
    data.uns["rank_genes_groups"] = {"params": {"groupby": "leiden"}}
    result.annotate(data)
    assert data.uns["rank_genes_groups"] == {"params": {"groupby": "leiden"}}
