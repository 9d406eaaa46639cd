"""A job is one run: its preset acts, its findings are data, and its methods share their first steps."""

import inspect
import pickle
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest

import gpucluster
from gpucluster.app import pipeline
from gpucluster.app.job.flags import FLAGS
from gpucluster.execution.run import Run
from gpucluster.structure import look
from gpucluster_backends.cpu.backend import CpuBackend
from tests.data import blobs, expression_frame, first_record, gene_modules, same_clusters


def test_the_preset_that_auto_names_acts_as_if_it_were_given():
    genes = gene_modules((30,) * 8, 400, 60)[0]
    chosen = gpucluster.cluster(genes, method="potts")
    assert chosen.run["preset"] == "genes" and chosen.run["settings"]["preset"] == "auto"
    assert first_record(chosen)["parameters"]["selection"] == "leaves"
    assert chosen.labels.equals(gpucluster.cluster(genes, method="potts", preset="genes").labels)


def test_findings_are_recorded_whatever_the_filters_and_point_at_the_caller(rng):
    table = expression_frame()[0].assign(huge=rng.normal(0, 500, 36))
    with pytest.warns(UserWarning, match="huge") as heard:
        recorded = gpucluster.cluster(table, preset="none").run["warnings"]
    assert recorded == [str(warning.message) for warning in heard]
    assert {warning.filename for warning in heard} == {__file__}
    with warnings.catch_warnings(action="ignore"):
        assert gpucluster.cluster(table, preset="none").run["warnings"] == recorded


def test_all_methods_share_one_run_one_embedding_and_one_graph(monkeypatch):
    calls = []
    for owner, name in ((look, "embed"), (look, "build_graphs"), (Run, "start")):
        usual = getattr(owner, name)
        monkeypatch.setattr(
            owner,
            name,
            lambda *given, usual=usual, name=name, **more: calls.append(name) or usual(*given, **more),
        )
    result = gpucluster.cluster(blobs()[0], method="all")
    assert calls == ["start", "embed", "build_graphs"]
    assert all(record["stages"] for record in result.run["methods"].values())


def test_a_job_without_a_folder_saves_in_the_callers_checkpoint(tmp_path):
    values = blobs(n_features=20)[0]
    with gpucluster.checkpoint(tmp_path):
        first, again = (gpucluster.cluster(values) for _ in range(2))
        with pytest.raises(ValueError, match="other input"):
            gpucluster.cluster(values[1:])
    places = [{stage["backend"] for stage in first_record(own)["stages"]} for own in (first, again)]
    assert places == [{"cpu"}, {"cpu", "checkpoint"}] and first.labels.equals(again.labels)


def test_a_backend_given_as_an_estimator_setting_is_that_of_the_run():
    with pytest.raises(ValueError, match="contradict"):
        gpucluster.cluster(blobs()[0], set={"macrostate.backend": "cpu"}, require_gpu=True)


def test_a_resumed_job_reuses_nothing_once_its_batches_have_changed(tmp_path, monkeypatch):
    values, batch = blobs(n_features=20)[0], np.arange(120) % 2

    def resumed(batch):
        with monkeypatch.context() as patches:
            patches.setattr(pipeline, "describe_clusters", lambda *given: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                gpucluster.cluster(values, out=tmp_path / "out", batch=np.arange(120) % 2, force=True)
        result = gpucluster.cluster(values, out=tmp_path / "out", batch=batch, resume=True, report=False)
        shutil.rmtree(tmp_path / "out")
        return "checkpoint" in {stage["backend"] for stage in first_record(result)["stages"]}

    assert resumed(batch) and not resumed(np.arange(120) // 2 % 2)


def test_the_signature_lists_every_flag_with_a_type_a_meaning_and_its_true_default():
    _, *options = inspect.signature(gpucluster.cluster).parameters.values()
    assert [option.name for option in options] == list(FLAGS)
    for option in options:
        assert option.kind == option.KEYWORD_ONLY and option.annotation is not option.empty
        assert re.search(rf"^{option.name} : .+\n    \S", gpucluster.cluster.__doc__, re.MULTILINE)
    spelt_out = gpucluster.cluster(blobs()[0], **{option.name: option.default for option in options})
    assert spelt_out.run["settings"] == gpucluster.cluster(blobs()[0]).run["settings"]


@pytest.mark.slow
def test_a_job_makes_no_estimator_and_so_loads_no_scikit_learn(tmp_path):
    np.save(tmp_path / "x.npy", blobs(n_features=20)[0])
    code = "import gpucluster, sys; gpucluster.cluster('x.npy', method='all', out='r'); print(*sys.modules)"
    ended = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "sklearn" not in ended.stdout.split() and (tmp_path / "r" / "report.html").exists()


def test_levels_and_tests_wait_until_they_are_asked_for_and_follow_new_labels():
    values, truth = blobs()
    tree = look.look(Run(CpuBackend(1)), look.Rows(values, embeddings={}), look.Plan())
    assert same_clusters(tree.labels, truth) and not {"levels", "splits"} & set(vars(tree))
    assert len(tree.splits) and tree.levels[tree.level].tolist() == tree.labels.tolist()
    joined = replace(tree, labels=np.minimum(tree.labels, 1))
    assert joined.levels[0].tolist() == joined.labels.tolist() and joined.claims.startswith("2 clusters")


def test_a_result_can_be_pickled():
    result = gpucluster.cluster(blobs()[0], method="all")
    copy = pickle.loads(pickle.dumps(result))
    assert copy.labels.equals(result.labels) and copy._repr_html_() == result._repr_html_()


@pytest.mark.slow
def test_a_study_of_sixty_arrays_loads_no_compiler_and_without_a_report_no_matplotlib(tmp_path):
    np.save(tmp_path / "x.npy", 8 + blobs((25, 20, 15), 22_283, 60)[0])
    code = "import gpucluster, sys; gpucluster.cluster('x.npy', out='r', report=False); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert not {"numba", "matplotlib"} & set(loaded)
