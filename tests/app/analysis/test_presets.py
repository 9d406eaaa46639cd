"""Each kind of data is recognised, said, and prepared as its field does."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score

import gpucluster
from tests.data import blobs, counted_cells, expression_frame, public_file, public_matrix, same_clusters
from tests.optional import flowio

KINDS = np.repeat([0, 1, 2], [200, 150, 100])
MARKERS = ["CD3", "CD4", "CD8", "CD19", "CD14"]

pytestmark = pytest.mark.filterwarnings("ignore:The clusters follow")


def events(cofactor, seed=0):
    """Raw intensities. The kinds differ in dim markers, and the bright one only varies."""
    logs = np.random.default_rng(seed).normal(0, 0.3, (len(KINDS), 5)) + 2.8 * np.eye(5)[KINDS]
    logs[:, 4] += 6
    return cofactor * np.sinh(logs)


def write_fcs(path, values, channels, stains=None, **keywords):
    with open(path, "wb") as file:
        flowio.create_fcs(file, values.ravel().tolist(), channels, stains, keywords)


def test_mass_cytometry_by_its_channels_names(backend, rng):
    frame = pd.DataFrame(events(5), columns=[f"{name}(Nd14{at})Di" for at, name in enumerate(MARKERS, 2)])
    frame = frame.assign(Time=np.linspace(0, 1e6, len(frame)), Event_length=rng.uniform(10, 90, len(frame)))
    result = gpucluster.cluster(frame, backend=backend)
    said = " ".join(result.run["preparation"])
    assert same_clusters(KINDS, result.labels)
    assert all(words in said for words in ("--preset cytometry", "Time, Event_length", "arcsinh(value / 5)"))
    assert (result.predict(frame)["cluster"] == result.labels).mean() > 0.97


def test_a_folder_of_fcs_files_is_compensated(tmp_path, rng):
    spill, channels = np.eye(5) + 0.2 * np.eye(5, k=-1), ["FITC-A", "PE-A", "APC-A", "BV421-A", "BV510-A"]
    keyword = ",".join(["5", *channels, *map(str, spill.ravel())])
    for seed, name in enumerate(("a.fcs", "b.fcs")):
        values = np.column_stack([rng.uniform(0, 2e5, len(KINDS)), events(150, seed) @ spill])
        write_fcs(tmp_path / name, values, ["FSC-A", *channels], ["", *MARKERS], spillover=keyword)
    np.testing.assert_allclose(gpucluster.read(tmp_path / "b.fcs").iloc[:, 1:], events(150, 1), atol=0.1)
    result = gpucluster.cluster(tmp_path)
    assert same_clusters(np.tile(KINDS, 2), result.labels)
    assert "arcsinh(value / 150)" in " ".join(result.run["preparation"])
    assert "CD3" in result.markers["feature"][0]


def test_a_cut_fcs_file_is_refused(tmp_path):
    write_fcs(tmp_path / "a.fcs", events(5), MARKERS)
    (tmp_path / "a.fcs").write_bytes((tmp_path / "a.fcs").read_bytes()[:-999])
    with pytest.raises(ValueError, match=r"a\.fcs"):
        gpucluster.read(tmp_path / "a.fcs")


def test_proteins_cluster_by_group_and_not_by_what_was_detected(backend, rng):
    frame, truth = expression_frame((20, 20, 20), 300)
    logs = frame * 0.6 + rng.normal(24, 1.5, 300) + rng.normal(0, 1, (60, 1))
    faintness = (logs + rng.normal(0, 1.5, logs.shape)).rank(axis=1, pct=True)
    intensities = (2**logs).where(faintness.gt(np.resize([0.02, 0.3], 60), axis=0), 0)
    result = gpucluster.cluster(intensities, backend=backend)
    assert result.run["preset"] == "proteomics"
    assert adjusted_rand_score(truth, result.labels) > 0.9


def test_mixed_units_are_scaled_and_else_named():
    frame, truth = load_wine(return_X_y=True, as_frame=True)
    result = gpucluster.cluster(frame)
    assert result.run["preset"] == "scaled"
    assert adjusted_rand_score(truth, result.labels) > 0.75
    with pytest.warns(UserWarning, match="proline"):
        gpucluster.cluster(frame, preset="none")


@pytest.mark.parametrize("values", [load_iris().data, blobs()[0] + 5000, blobs(n_features=30)[0] * 100])
def test_plain_coordinates_are_left_alone(values):
    assert gpucluster.cluster(values).run["preset"] == "none"


def test_genes_cluster_by_profile_and_not_by_level(tmp_path, rng):
    patterns = 2 * np.array([[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 0], [1, 0, 0, 0, 1, 1]])
    counts = rng.poisson(2 ** (patterns[KINDS] + rng.normal(9, 1.5, (len(KINDS), 1))))
    frame = pd.DataFrame(counts).rename(index="g{}".format, columns="s{}".format)
    frame.to_csv(tmp_path / "x.csv", index_label="gene_id")
    result = gpucluster.cluster(tmp_path / "x.csv")
    assert result.run["preset"] == "genes"
    assert adjusted_rand_score(KINDS, result.labels) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Antibody Capture", "Multiplexing Capture", "CRISPR Guide Capture"])
def test_tags_among_genes_do_not_decide(tmp_path, rng, kind):
    data = counted_cells(KINDS, effect=0.3)
    tags = rng.poisson(1 + 5000 * np.eye(4)[rng.integers(4, size=len(KINDS))])
    io.mmwrite(tmp_path / "matrix.mtx", sparse.hstack([data.X, sparse.csr_array(tags)]).T)
    rows = [f"{name}\t{name}\tGene Expression" for name in data.var_names]
    (tmp_path / "features.tsv").write_text("\n".join([*rows, *(f"t{at}\tt{at}\t{kind}" for at in range(4))]))
    (tmp_path / "barcodes.tsv").write_text("\n".join(data.obs_names))
    result = gpucluster.cluster(tmp_path, items="columns")
    assert same_clusters(KINDS, result.labels)
    assert f"4 {kind}" in " ".join(result.run["input"]["notes"])


def test_numeric_columns_about_the_samples_are_annotations(rng):
    frame, truth = expression_frame()
    about = {"Group": truth, "batch_id": rng.integers(3, size=36), "Age (years)": rng.uniform(20, 80, 36)}
    with pytest.warns(UserWarning, match=r"Group, batch_id, Age \(years\)"):
        result = gpucluster.cluster(frame.assign(**about))
    assert result.run["input"]["n_features"] == 60
    assert result.run["methods"]["macrostate"]["annotations"][0]["annotation"] == "Group"


@pytest.mark.slow
def test_a_doubt_names_the_other_preset_and_an_explicit_one_is_silent():
    unnamed = np.tile(events(150), (2, 1)) + np.arange(2 * len(KINDS))[:, None] / 1e3
    with pytest.warns(UserWarning, match="give --preset"):
        gpucluster.cluster(unnamed)
    with warnings.catch_warnings(action="error"):
        assert gpucluster.cluster(unnamed, preset="cytometry").labels.max() == 2


@pytest.mark.slow
@pytest.mark.parametrize("brightest", [2.2, 4, 7])
def test_a_panel_is_known_by_its_markers_however_dim(rng, brightest):
    logs = rng.normal(0, 0.25, (len(KINDS), 5)) + brightest * np.eye(5)[KINDS]
    for values, said in ((5 * np.sinh(logs), "Took arcsinh"), (logs, "no preparation")):
        result = gpucluster.cluster(pd.DataFrame(values, columns=MARKERS))
        assert said in " ".join(result.run["preparation"])
        assert same_clusters(KINDS, result.labels)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("bodenmiller", 0.75), ("nassar_cytof", 0.5)])
def test_public_mass_cytometry_against_its_gates(name, least):
    values, truth, _ = public_matrix(f"cytometry/{name}")
    frame = pd.DataFrame(values, columns=np.load(public_file(f"cytometry/{name}.npz"))["features"])
    assert adjusted_rand_score(truth[truth >= 0], gpucluster.cluster(frame).labels[truth >= 0]) >= least
