"""Run `doctor`'s comparisons with the CPU, and the tests that use a GPU."""

import os
import subprocess
import sys
from importlib.util import find_spec
from itertools import chain
from xml.etree import ElementTree

from gpucluster.app.cli import parity
from gpucluster.app.cli.whole_job import job_checks
from gpucluster_backends.host import thread_count

MOST_PROCESSES = 8
"""Each opens a context on the card, of some 0.5 GB."""


def run_doctor(setting):
    """Its times are left out, since other steps share the machine."""
    n_items = setting.size(parity.N_ITEMS, 270)
    for check in chain(parity.parity_checks("cuda", n_items), job_checks("cuda", n_items, {})):
        yield {"name": check.name, "agreement": float(check.agreement), "passed": bool(check.passed)}


def run_tests(setting):
    record = setting.scratch / "tests.xml"
    chosen = setting.size(["-m", "gpu"], ["-k", "emulated", "tests/functions/test_distance_functions.py"])
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *chosen]
    if find_spec("xdist") and not setting.is_rehearsal:
        command += ["-n", str(min(MOST_PROCESSES, thread_count(None)))]
    # The tests that want a GPU to be required say so themselves.
    environment = os.environ | {"GPUCLUSTER_REQUIRE_GPU": "0", "OPENBLAS_NUM_THREADS": "1"}
    ended = subprocess.run([*command, f"--junitxml={record}"], env=environment)
    counts = {"n_passed": 0, "n_skipped": 0, "n_failed": 0}
    for case in ElementTree.parse(record).iter("testcase"):
        faults = [*case.iter("failure"), *case.iter("error")]
        if faults:
            counts["n_failed"] += 1
            name = f"{case.get('classname')}.{case.get('name')}"
            yield {"name": name, "passed": False, "error": faults[0].get("message", "")}
        elif case.find("skipped") is not None:
            counts["n_skipped"] += 1
        else:
            counts["n_passed"] += 1
    yield {"name": "all", **counts, "passed": ended.returncode == 0 and counts["n_passed"] > 0}
