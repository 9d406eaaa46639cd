"""Whatever `cluster` takes, `predict` takes, down to one sample's file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpucluster
from tests.data import cell_counts, counted_cells
from tests.optional import anndata, dask

KINDS, NEW_KINDS = np.repeat([0, 1, 2], [60, 40, 20]), np.array([2, 0, 1, 1, 0, 2])
NEW = counted_cells(NEW_KINDS, seed=5)
FRAME = NEW.to_df()

pytestmark = [pytest.mark.usefixtures("command"), pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def fit():
    data = counted_cells(KINDS)
    data.layers["counts"] = data.X
    return gpucluster.cluster(data, layer="counts", report=False)


def test_several_files_of_any_format_and_either_layout(fit, command):
    NEW[:2].to_df().to_csv("a.csv")
    NEW[2:4].to_df().T.to_csv("b.tsv", sep="\t")
    anndata.AnnData(obs=NEW.obs[4:], var=NEW.var, layers={"counts": NEW.X[4:]}).write_h5ad("c.h5ad")
    paths = ["a.csv", "b.tsv", "c.h5ad"]
    for limit in (None, "1kB"):
        assert fit.predict(paths, memory_limit=limit)["cluster"].to_dict() == dict(
            zip(FRAME.index, NEW_KINDS, strict=True)
        )
    fit.write("r")
    NEW.obs.to_csv("sheet.csv", index_label="id")
    command("predict", "r", *paths, "--annotations", "sheet.csv", "--subset", "kind=b", "--out", "p.tsv")
    assert pd.read_csv("p.tsv", sep="\t")["cluster"].tolist() == [1, 1]


def test_one_sample_in_every_form(fit):
    sample = FRAME.iloc[0]
    Path("tumour").mkdir()
    quant = pd.DataFrame(
        {"Name": sample.index, "Length": 900, "EffectiveLength": 700, "TPM": 1, "NumReads": 0.97 * sample}
    )
    quant.to_csv("tumour/quant.sf", sep="\t", index=False)
    Path("tumour.counts").write_text(sample.to_csv(sep="\t", header=False) + "__no_feature\t99999\n")
    sample.rename("tumour").to_csv("column.csv", index_label="gene")
    pd.DataFrame({"sample": "tumour", "gene": sample.index, "count": sample}).to_csv("long.csv", index=False)
    for form in (
        "tumour/quant.sf",
        "tumour",
        "tumour.counts",
        "column.csv",
        "long.csv",
        sample.rename("tumour"),
    ):
        assert fit.predict(form)["cluster"].to_dict() == {"tumour": 2}, form
    with pytest.raises(ValueError, match="for one sample"):
        gpucluster.cluster("tumour/quant.sf")


def test_arrays_without_names():
    old = cell_counts(KINDS).toarray()
    for fit in (gpucluster.cluster(old), gpucluster.cluster(old.T, items="columns")):
        assert fit.predict(FRAME.to_numpy()[0])["cluster"].tolist() == [2]
    lazy = dask.array.from_array(FRAME.to_numpy().T, (100, 2))
    assert fit.predict(lazy, memory_limit="1kB")["cluster"].tolist() == NEW_KINDS.tolist()


def test_a_flag_that_the_caller_gives_must_still_apply(fit):
    FRAME.to_csv("a.csv")
    with pytest.raises(ValueError, match="--layer does not apply"):
        fit.predict("a.csv", layer="counts")
