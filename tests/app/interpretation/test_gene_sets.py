"""Naming clusters and modules by gene sets."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpucluster
from tests.data import expression_frame, first_record, public_file

FRAME = expression_frame(n_genes=200)[0]
SETS = {
    "=first": [f"G{at}" for at in range(8)] + ["unmeasured"],
    "second": [f"g{at}" for at in range(10, 16)] + ["g150", "g151"],
    "scattered": ["g0", "g11", "g22", *(f"g{at}" for at in range(100, 130))],
}


def write_gmt(path, sets, **how):
    Path(path).write_text(
        "".join("\t".join([name, "about", *genes]) + "\n" for name, genes in sets.items()), **how
    )


@pytest.mark.parametrize("how", [{}, {"encoding": "utf-16", "newline": "\r\n"}])
def test_p_values_and_names(command, how):
    FRAME.to_csv("x.csv")
    write_gmt("sets.gmt", SETS, **how)
    output = command("cluster", "x.csv", "--gene-sets", "sets.gmt", "--out", "r", "--no-report")
    assert "Matched 47 of the 48 genes" in output.stderr
    assert "Suggested names: 0 =first, 1 second" in output.stdout
    assert "'=first" in Path("r/enrichment.tsv").read_text()
    result = gpucluster.load("r")
    for cluster, found in result.enrichment.groupby("cluster"):
        marked = FRAME.columns.isin(
            result.markers.query(f"cluster == {cluster} and p_adjusted < 0.05")["feature"]
        )
        tables = {
            name: pd.crosstab(marked, FRAME.columns.isin(map(str.lower, own))) for name, own in SETS.items()
        }
        expected = pd.Series(
            {name: stats.fisher_exact(own, "greater").pvalue for name, own in tables.items()}
        )
        np.testing.assert_allclose(found["p_value"], expected[found["gene_set"]], rtol=1e-6)
        expected[:] = stats.false_discovery_control(expected)
        np.testing.assert_allclose(found["p_adjusted"], expected[found["gene_set"]], rtol=1e-6)
    assert set(result.enrichment["cluster"]) == {0, 1, 2}


def test_sets_of_another_organism_are_refused(tmp_path):
    write_gmt(tmp_path / "sets.gmt", {"yeast": ["YAL001C", "YAL002W"]})
    with pytest.raises(ValueError, match="None of the genes"):
        gpucluster.cluster(FRAME, gene_sets=tmp_path / "sets.gmt")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_modules_get_the_names_of_their_regulons(tmp_path):
    stored = np.load(public_file("modules/bsub_nicolas.npz"))
    genes = stored["items"]
    write_gmt(
        tmp_path / "sets.gmt",
        {name: genes[own] for name, own in zip(stored["module_names"], stored["modules"].T > 0, strict=True)},
    )
    frame = pd.DataFrame(stored["X"], genes)
    result = gpucluster.cluster(frame, preset="genes", method="potts", gene_sets=tmp_path / "sets.gmt")
    assert len(set(first_record(result)["suggested_names"]) - {None}) > 50
