"""A run deletes only what it can prove that it wrote, and never what it reads."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucluster
from gpucluster.app.io.results import lock
from tests.data import expression_frame
from tests.optional import anndata

FRAME, TRUTH = expression_frame()
QUICK = ("cluster", "x.tsv", "--out", "r", "--no-report")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, modes and limits")


@pytest.fixture(autouse=True)
def table(command):
    FRAME.to_csv("x.tsv", sep="\t")


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_what_a_run_reads_survives_force(command):
    command(*QUICK, "--export", "h5ad")
    before = contents("r")
    Path("link.tsv").symlink_to("r/levels.tsv")
    for arguments in (
        ("cluster", "r/clusters.h5ad", "--out", "r", "--force"),
        (*QUICK, "--force", "--annotations", "link.tsv"),
        (*QUICK, "--force", "--labels", "r/labels.tsv"),
        ("predict", "r", "x.tsv", "--out", "r/model.npz", "--force"),
        ("predict", "r", "x.tsv", "--out", "x.tsv", "--force"),
    ):
        assert "reads" in command(*arguments, code=1).stderr
    assert contents("r") == before
    shutil.copy("x.tsv", "r/mine.tsv")
    command("cluster", "r/mine.tsv", "--out", "r", "--force", "--no-report")
    assert Path("r/mine.tsv").read_bytes() == Path("x.tsv").read_bytes()


def test_edited_and_namesake_files_are_kept(command):
    command(*QUICK)
    for name in ("labels.tsv", "clusters.cls", "earlier-labels.tsv"):
        Path("r", name).write_text(f"my {name}")
    command(*QUICK, "--force", "--export", "cls")
    assert {b"my labels.tsv", b"my clusters.cls", b"my earlier-labels.tsv"} <= set(contents("r").values())
    assert gpucluster.load("r").labels.tolist() == TRUTH.tolist()


def test_other_peoples_files_are_no_result_and_no_checkpoint(command):
    for path in (
        "r/plate.csv",
        "s.checkpoint/job.json",
        "t.replaced/a",
        ".t.partial/a",
        "t.checkpoint/notes.txt",
    ):
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text('{"mine": 1}')
    Path("r/run.json").write_text(json.dumps({"files": ["plate.csv"]}))
    Path("t.checkpoint/job.json").write_text('{"format_version": 2, "input": "ab')
    before = contents(".")
    assert "not a gpucluster result" in command(*QUICK, "--force", code=1).stderr
    assert "in the way" in command(*QUICK, "--out", "s", "--force", code=1).stderr
    for _ in range(2):
        Path("t.checkpoint/job.partial").touch()
        command(*QUICK, "--out", "t", "--force")
    del before["t.checkpoint/job.json"]
    assert before.items() <= contents(".").items()


@pytest.mark.parametrize("flag", ["--resume", "--force"])
@pytest.mark.parametrize(
    ("name", "content"), [("job.partial", ""), ("job.partial", '{"form'), ("job.json", "")]
)
def test_a_kill_during_the_first_manifest(command, flag, name, content):
    Path("r.checkpoint").mkdir()
    Path("r.checkpoint", name).write_text(content)
    command(*QUICK, flag)
    assert sorted(os.listdir()) == ["r", "x.tsv"]


def test_default_folders_differ(command):
    for name in ("x.liver.tsv", "x.lung.tsv"):
        command("cluster", shutil.copy("x.tsv", name), "--no-report")
    assert sorted(path.parent.name for path in Path().glob("*/run.json")) == [
        "x.liver-clusters",
        "x.lung-clusters",
    ]


@posix_only
@pytest.mark.parametrize("exists", [False, True])
def test_a_second_writer_is_refused_until_the_first_is_killed(command, exists):
    result = gpucluster.cluster(FRAME, report=False, out="r" if exists else None)
    script = (
        "import pathlib; from gpucluster.app.io.results.folder import whole_folder\n"
        "with whole_folder(pathlib.Path('r').resolve(), force=True) as new:\n"
        " (new / 'labels.tsv').touch(); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        assert "in use by another run" in command(*QUICK, "--force", code=1).stderr
        with pytest.raises(ValueError, match="in use"):
            result.write("r", force=True)
        first.send_signal(signal.SIGKILL)
    command(*QUICK, "--force")
    assert sorted(os.listdir()) == ["r", "x.tsv"]
    assert not list(Path("r").glob(".*"))


@posix_only
def test_a_mount_point_keeps_its_place_and_permissions(command, monkeypatch):
    Path("r").mkdir(mode=0o750)
    before = Path("r").stat()
    monkeypatch.setattr(lock.os.path, "ismount", lambda path: Path(path).name == "r")
    with monkeypatch.context() as patch:
        patch.setattr(gpucluster.Result, "write", lambda *given, **more: open("absent"))  # noqa: SIM115
        command(*QUICK, code=1)
    assert sorted(os.listdir()) == ["r", "x.tsv"]
    command(*QUICK, "--resume")
    command(*QUICK, "--force", "--n-clusters", 2)
    assert (Path("r").stat().st_ino, Path("r").stat().st_mode) == (before.st_ino, before.st_mode)
    assert gpucluster.load("r").labels.max() == 1


@pytest.mark.slow
@pytest.mark.parametrize("step", range(0, 19, 3))
def test_a_replacement_that_is_cut_off_leaves_one_whole_result(monkeypatch, step):
    gpucluster.cluster(FRAME, report=False, out="r", export="cls")
    Path("r/notes.txt").write_text("mine")
    new, steps = gpucluster.cluster(FRAME[:30], report=False), iter(range(1000))

    def dying(function):
        def call(*arguments, **more):
            if next(steps) >= step:
                raise KeyboardInterrupt
            return function(*arguments, **more)

        return call

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink"):
            patch.setattr(Path, name, dying(getattr(Path, name)))
        with pytest.raises(KeyboardInterrupt):
            new.write("r", force=True)
    found = gpucluster.load("r")
    assert len(found.labels) == (30 if step else 36)
    assert {name for name in os.listdir("r") if name[0] != "."} == {
        *found.run["files"],
        "run.json",
        "notes.txt",
    }


def test_rewriting_a_loaded_result_keeps_its_exports(command):
    command(*QUICK, "--export", "cls", "--export", "cdt")
    before = contents("r")
    gpucluster.load("r").write("r", force=True)
    assert {name for name, content in before.items() if contents("r")[name] != content} <= {
        "r/run.json",
        "r/memberships.tsv",
        "r/labels.tsv",
    }


def rich_anndata():
    data = anndata.AnnData(
        FRAME, obsm={"X_umap": FRAME.to_numpy()[:, :2]}, layers={"twice": 2 * FRAME.to_numpy()}
    )
    data.obs["donor"], data.var["symbol"] = np.resize(["d1", "d2"], 36), FRAME.columns.str.upper()
    return data


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_h5ad_export_keeps_what_the_input_held(on_disk):
    data = rich_anndata()
    data.write_h5ad("x.h5ad")
    gpucluster.cluster("x.h5ad" if on_disk else data, out="r", export="h5ad", report=False)
    found = anndata.read_h5ad("r/clusters.h5ad")
    assert found.obs["gpucluster"].astype(int).tolist() == TRUTH.tolist()
    assert (list(found.obs["donor"]), list(found.var["symbol"])) == (
        list(data.obs["donor"]),
        list(data.var["symbol"]),
    )
    np.testing.assert_array_equal(found.obsm["X_umap"], data.obsm["X_umap"])
    np.testing.assert_array_equal(found.layers["twice"], data.layers["twice"])
    assert "gpucluster" not in data.obs


def test_a_second_annotate_leaves_nothing_stale():
    data, fresh = rich_anndata()[:28].copy(), rich_anndata()[:28].copy()
    gpucluster.cluster(FRAME, method="all").annotate(data)
    data.uns["gpucluster_potts_colors"] = ["red"]
    for own in (data, fresh):
        gpucluster.cluster(FRAME).annotate(own)
    assert [set(part) for part in (data.obs, data.obsm, data.uns)] == [
        set(part) for part in (fresh.obs, fresh.obsm, fresh.uns)
    ]
    assert list(data.obs["gpucluster"].cat.categories) == ["0", "1"]


def with_file_limit(n_bytes, script):
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({n_bytes}, {n_bytes}))\n"
    environment = os.environ | {"NUMBA_CACHE_DIR": "kernels", "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(
        [sys.executable, "-c", limit + script], capture_output=True, text=True, env=environment
    )


@pytest.mark.slow
@posix_only
def test_a_full_disk_in_the_h5ad_export(command):
    command(*QUICK)
    before = contents("r")
    arguments = [*QUICK, "--force", "--export", "h5ad"]
    ended = with_file_limit(30_000, f"from gpucluster.app.cli.main import main; main({arguments})")
    assert (ended.returncode, "disk is full" in ended.stderr, "Traceback" in ended.stderr) == (1, True, False)
    assert contents("r") == before


@posix_only
def test_a_full_kernel_cache_is_done_without():
    script = (
        "import numpy; from gpucluster_backends.cpu.graph import column_moments as f; "
        "print(f(numpy.eye(2), numpy.zeros(2))[0])"
    )
    assert with_file_limit(100, script).stdout == "[1. 1.]\n"
