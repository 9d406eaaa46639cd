import io
import sys
import threading

import pytest

import gpucluster
from gpucluster import MacrostateClustering
from gpucluster.execution.progress import Progress
from tests.data import blobs

VALUES = blobs((30, 30), 5, 14)[0]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "delay", "options", "is_shown"),
    [
        (Terminal, 0, {}, True),
        (Notebook, 0, {}, True),
        (io.StringIO, 0, {}, False),
        (Terminal, 0, {"quiet": True}, False),
        (Terminal, 3600, {}, False),
    ],
)
def test_a_long_job_shows_its_stages_where_someone_watches(monkeypatch, stream, delay, options, is_shown):
    monkeypatch.setattr("gpucluster.app.job.resources._SECONDS_UNSHOWN", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    gpucluster.cluster(VALUES, **options)
    said = sys.stderr.getvalue()
    assert ("gpucluster: markers" in said) if is_shown else not said
    assert "\n" not in said and "\x1b" not in said


def test_a_verbose_estimator_shows_them_anywhere(capsys):
    MacrostateClustering(verbose=True).fit(VALUES)
    assert "gpucluster: " in capsys.readouterr().err


def test_the_line_follows_the_innermost_stage_during_one_long_call(monkeypatch):
    was_written = threading.Event()

    class Watched(io.StringIO):
        def write(self, text):
            if "inner, batch 1 of 3" in text:
                was_written.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Watched())
    progress = Progress()
    with progress.stage("outer", 1), progress.stage("inner", 3) as advance:
        advance()
        assert was_written.wait(60)
