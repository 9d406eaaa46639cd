import errno
import hashlib
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gpucluster
from gpucluster.app.cli import parity
from gpucluster.app.io.results import tables
from gpucluster.app.job.flags import CONTROL, SETTINGS
from gpucluster_backends.cuda.backend import CudaBackend
from tests.data import expression_frame, public_file
from tests.emulator import emulated_cuda
from tests.optional import anndata

FRAME, TRUTH = expression_frame()
QUICK = ("cluster", "x.tsv", "--out", "r", "--no-report")


@pytest.fixture(autouse=True)
def table(command):
    FRAME.to_csv("x.tsv", sep="\t")


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def test_leukaemia_at_the_defaults(command):
    command("cluster", public_file("papers/golub_brunet.tsv.gz"), "--out", "r")
    labels = pd.read_csv("r/labels.tsv", sep="\t")
    table = pd.crosstab(labels["cluster"], labels["id"].str[:3])
    assert len(table) in (2, 3)
    assert table.min(axis=1).sum() <= 3


def test_the_result_folder(command, backend):
    pd.DataFrame({"label": np.array(list("ABC"))[TRUTH]}, FRAME.index)[::-1].to_csv("known.csv")
    FRAME.T.to_csv("x.csv.gz")
    flags = (
        "--items",
        "columns",
        "--method",
        "all",
        "--labels",
        "known.csv",
        "--set",
        "n_sweeps=40",
        "--backend",
        backend,
    )
    output = command("cluster", "x.csv.gz", *flags, "--no-report")
    assert output.stderr.startswith(
        "The items are the 36 columns of x.csv.gz (s0, s1, s2, ...), each described by 60 rows"
    )
    assert "\r" not in output.stderr
    assert (
        output.stdout.count("3 clusters of 16, 12, 8 items") == output.stdout.count("classes: ARI 1.000") == 3
    )
    assert output.stdout.count("Stability of each") == 3
    assert sorted(os.listdir()) == ["known.csv", "x-clusters", "x.csv.gz", "x.tsv"]
    assert Path("x-clusters/labels.tsv").read_text().startswith("id\tcluster\t")
    result = gpucluster.load("x-clusters")
    assert result.run["format_version"] == 5
    assert [pair["ari"] for pair in result.run["agreement"]] == [1, 1, 1]
    assert result.run["input"]["sha256"] == hashlib.sha256(Path("x.csv.gz").read_bytes()).hexdigest()
    assert result.run["methods"]["potts"]["parameters"]["n_sweeps"] == 40
    assert {"stage": "sweeps", "backend": backend}.items() <= next(
        s for s in result.run["methods"]["potts"]["stages"] if s["stage"] == "sweeps"
    ).items()
    np.testing.assert_allclose(
        result.memberships, gpucluster.MacrostateClustering().fit(FRAME).memberships_, atol=1e-6
    )
    for found in result.methods.values():
        assert found.labels.to_dict() == dict(zip(FRAME.index, TRUTH, strict=True))
        best = found.markers[found.markers["rank"] <= 10]
        assert (best["feature"].str[1:].astype(int) // 10 == best["cluster"]).all()


def test_job_file_repeats_the_run_after_a_move(command):
    command(
        *QUICK,
        "--method",
        "stochastic",
        "--seed",
        7,
        "--preset",
        "expression",
        "--no-center",
        "--set",
        "k_values=[2,3,4]",
        "--n-components",
        6,
    )
    os.mkdir("moved")
    for name in ("r", "x.tsv"):
        shutil.move(name, "moved")
    assert "--force" in command("run", "moved/r/job.yaml", "--out", "moved/r", code=1).stderr
    command("run", "moved/r/job.yaml", "--out", "moved/again")
    first, second = contents("moved/r"), contents("moved/again")
    assert {name for name in first if first[name] != second[name]} == {"run.json"}
    FRAME[1:].to_csv("moved/x.tsv", sep="\t")
    assert "has changed" in command("run", "moved/r/job.yaml", "--out", "third", code=1).stderr


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_job_file_says_when_its_encoding_was_guessed(command, encoding):
    Path("job.yaml").write_text("input: x.tsv\nout: résultat\n", encoding=encoding)
    assert ("Windows-1252" in command("run", "job.yaml").stderr) == (encoding == "cp1252")
    assert Path("résultat/labels.tsv").exists()


def test_a_job_file_takes_every_flag(command):
    from gpucluster.app.job.job_file import read_job

    Path("job.yaml").write_text(
        "input: x.tsv\nn-clusters: 2\nforce: yes\nexport: cls\nset: {min_gap: 1e1}\n", encoding="utf-16"
    )
    job = read_job(Path("job.yaml"))
    assert set(vars(job)) == {"input", "input_sha256", *(flag.name for flag in (*CONTROL, *SETTINGS))}
    assert (job.n_clusters, job.force, job.export, job.set) == (
        2,
        True,
        ("cls",),
        {"min_gap": 10.0},
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("n_clustrs: 3", "Unknown key 'n_clustrs'. Did you mean 'n_clusters'?"),
        ("method: pots", "'pots' is not one of"),
        ("n_clusters: 2.5", "n_clusters: '2.5' is not a valid"),
        ("seed: 1\nseed: 2", "more than once"),
        ("set: {min_gaps: 2}", "Did you mean 'min_gap'?"),
        ("seed: !!python/object/apply:os.getcwd []", "could not determine a constructor"),
        ("seed: [", "job.yaml"),
        ("format_version: 2", "Upgrade"),
        ("labels: absent.cls", "absent.cls: No such file"),
        ("n_clusters: 99", "more than the 36 items"),
        ("metric: precomputed", "not square"),
        ("backend: gpu", "backend must be"),
        ("out: x.tsv/r", "Cannot write in"),
    ],
)
def test_a_mistake_gives_one_clear_error_and_leaves_nothing(command, line, message):
    Path("job.yaml").write_text(f"input: x.tsv\n{line}\n")
    assert message in command("run", "job.yaml", code=1).stderr
    assert sorted(os.listdir()) == ["job.yaml", "x.tsv"]


def test_missing_values_are_set_aside_or_filled_and_reported(command):
    frame = FRAME.copy()
    frame.iloc[3, 10:], frame.iloc[5:, 59], frame.iloc[0, 0] = np.nan, np.nan, np.nan
    frame.to_csv("x.tsv", sep="\t")
    said = command(*QUICK).stderr
    assert all(
        part in said for part in ("Set aside 1 item", "(s3)", "Set aside 1 feature", "Filled 1 missing")
    )
    assert gpucluster.load("r").labels.tolist() == [*TRUTH[:3], -1, *TRUTH[4:]]


def test_a_constant_item_has_no_cluster_under_the_preset(command):
    frame = FRAME.copy()
    frame.iloc[3] = 0
    frame.to_csv("x.tsv", sep="\t")
    assert "constant" in command(*QUICK, "--preset", "expression").stderr
    assert gpucluster.load("r").labels.tolist() == [*TRUTH[:3], -1, *TRUTH[4:]]


def test_only_force_replaces_a_result_and_the_users_files_survive(command):
    command(*QUICK, "--export", "cls")
    Path("r/notes.txt").write_text("mine")
    before = contents("r")
    assert "--force" in command(*QUICK, "--n-clusters", 2, code=1).stderr
    assert contents("r") == before
    command(*QUICK, "--n-clusters", 2, "--force")
    assert gpucluster.load("r").labels.max() == 1
    assert set(before) - set(contents("r")) == {"clusters.cls"}
    os.mkdir("thesis")
    Path("thesis/draft.txt").write_text("years of work")
    assert (
        "not a gpucluster result" in command("cluster", "x.tsv", "--out", "thesis", "--force", code=1).stderr
    )


def test_a_full_disk_leaves_the_earlier_result_whole(command, monkeypatch):
    command(*QUICK)
    before = contents("r")

    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
        patch.setattr(gpucluster.MacrostateClustering, "fit", None)
        assert "too full" in command(*QUICK, "--force", code=1).stderr
    with monkeypatch.context() as patch:
        patch.setattr(tables, "write_run", full)
        assert "disk is full" in command(*QUICK, "--force", code=1).stderr
    assert contents("r") == before
    assert sorted(os.listdir()) == ["r", "r.checkpoint", "x.tsv"]


def test_exports_and_hostile_ids(command):
    ids = ["=1+1", "+SUM(A1)", "@x", "-cmd", "'=1", "-5", "NA", "007", 'a "b"\tc', "007", *FRAME.index[10:]]
    FRAME.set_axis(ids).add_prefix("=").to_csv("x.tsv", sep="\t")
    command(*QUICK, "--export", "cls", "--export", "cdt", "--export", "h5ad")
    for file in [*Path("r").glob("*.tsv"), Path("r/clusters.cdt")]:
        cells = pd.read_csv(file, sep="\t", header=None, dtype=str, keep_default_na=False).to_numpy().ravel()
        assert not [cell for cell in cells if cell[:1] in tuple("=+@") or cell == "-cmd"]
    result = gpucluster.load("r")
    assert list(result.labels.index) == ids
    assert result.markers["feature"].str.startswith("=g").all()
    assert gpucluster.read("r/clusters.cls")["class"].tolist() == [f"cluster_{label}" for label in TRUTH]
    np.testing.assert_array_equal(gpucluster.read("r/clusters.cdt").loc[ids[10:]], FRAME[10:])
    with pytest.warns(UserWarning, match="not unique"):
        data = anndata.read_h5ad("r/clusters.h5ad")
    assert data.obs["gpucluster"].astype(int).tolist() == TRUTH.tolist()
    np.testing.assert_allclose(data.obsm["gpucluster_memberships"], result.memberships, atol=1e-8)


def test_annotate_matches_by_id(command):
    command(*QUICK)
    data = anndata.AnnData(FRAME[::-2])
    gpucluster.load("r").annotate(data)
    assert data.obs["gpucluster"].astype(int).tolist() == TRUTH[::-2].tolist()
    with pytest.raises(ValueError, match="obs_names"):
        gpucluster.load("r").annotate(anndata.AnnData(FRAME.T))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("run.json", lambda text: text.replace('version": 5', 'version": 6', 1), "later gpucluster"),
        ("labels.tsv", lambda text: text[:60], "damaged"),
    ],
)
def test_load_notices_a_later_or_damaged_folder(command, file, change, message):
    command(*QUICK)
    Path("r", file).write_text(change(Path("r", file).read_text()))
    with pytest.raises(ValueError, match=message):
        gpucluster.load("r")


@pytest.mark.slow
def test_sparse_counts(command):
    output = command(
        "cluster", public_file("formats/10x_v3"), "--items", "columns", "--method", "all", "--out", "r"
    )
    assert "the columns are samples or cells" in output.stderr
    assert len(gpucluster.load("r").labels) == 1107


def test_require_gpu(command):
    with emulated_cuda(driver=0):
        assert "No NVIDIA driver" in command(*QUICK, "--require-gpu", code=1).stderr
        assert (
            command(*QUICK, "--backend", "cuda", "--method", "all").stderr.count(
                "Warning: Running on the CPU"
            )
            == 1
        )


@pytest.mark.parametrize(
    ("machine", "cause"),
    [
        ({"driver": 0}, "no driver"),
        ({"driver": 12000}, "driver too old"),
        ({"n_devices": 0}, "no visible device"),
        ({"missing_library": "nvrtc"}, "missing CUDA library"),
    ],
)
def test_doctor_tells_the_causes_apart(command, machine, cause):
    with emulated_cuda(**machine):
        assert f"No usable GPU ({cause})" in command("doctor").stdout
        command("doctor", "--require-gpu", code=1)


@pytest.mark.slow
def test_doctor_passes_a_sound_device_and_fails_a_faulty_one(command, monkeypatch):
    monkeypatch.setattr(parity, "N_ITEMS", 270)
    with emulated_cuda(n_devices=2):
        report = command("doctor", "--backend", "cuda:1").stdout
        assert "GPU 1: Emulated device" in report
        assert report.count("| ok |") == 25
        assert all(
            f"| {row} |" in report
            for row in ("distances and the papers' rates", "passes over counts", "second look", "markers")
        )
        sound = CudaBackend.potts_sweeps
        monkeypatch.setattr(
            CudaBackend,
            "potts_sweeps",
            lambda self, graph, chains, sweeps: sound(self, graph, chains, sweeps._replace(n_states=19)),
        )
        assert "disagrees with the CPU on: Potts swendsen_wang" in command("doctor", code=1).stderr
