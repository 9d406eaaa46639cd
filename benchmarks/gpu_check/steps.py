"""The steps of the check, and the process that runs one: python -m benchmarks.gpu_check.steps STEP FOLDER"""

import json
import os
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple


class Step(NamedTuple):
    function: str
    """It takes a `Setting`, and yields rows. A row fails the step if its `passed` is False."""
    seconds: int


STEPS = {
    "machine": Step("machine:describe", 25),
    "doctor": Step("proofs:run_doctor", 160),
    "tests": Step("proofs:run_tests", 160),
    "races": Step("races:repeat_all", 160),
    "sanitizer": Step("races:sanitize", 160),
    "inputs": Step("jobs:write_inputs", 160),
    "functions": Step("functions:time_all", 140),
    "jobs": Step("jobs:time_all", 270),
}
PHASES = (("machine",), ("doctor", "tests", "races", "sanitizer", "inputs"), ("functions",), ("jobs",))
"""The steps of a phase run side by side, so those that read a clock have a phase each."""


class Setting(NamedTuple):
    scratch: Path
    is_rehearsal: bool

    def size(self, full, rehearsed):
        return rehearsed if self.is_rehearsal else full

    def device(self):
        """Return the context in which backend="cuda" finds its device."""
        if not self.is_rehearsal:
            return nullcontext()
        from tests.emulator import emulated_cuda

        return emulated_cuda()

    def command(self, module, *arguments):
        """Return the command that starts a module of the check, for `Setting.of` to read."""
        flags = ["--rehearse"] if self.is_rehearsal else []
        module = f"benchmarks.gpu_check.{module}"
        return [sys.executable, "-m", module, *arguments, str(self.scratch), *flags]

    @classmethod
    def of(cls, arguments):
        return cls(Path(arguments[0]), "--rehearse" in arguments)


def row_or_error(name, measure, *arguments):
    """Return a row for one measurement, so that its failure does not cost those that follow."""
    try:
        return {"name": name, **measure(*arguments)}
    except Exception as error:
        traceback.print_exc()
        return {"name": name, "passed": False, "error": f"{type(error).__name__}: {error}"}


def run_step(name, setting):
    os.environ["GPUCLUSTER_REQUIRE_GPU"] = "1"
    step = resolve_name(f"benchmarks.gpu_check.{STEPS[name].function}")
    with setting.device(), (setting.scratch / f"{name}.jsonl").open("a") as rows:
        for row in step(setting):
            print(json.dumps(row), file=rows, flush=True)


if __name__ == "__main__":
    run_step(sys.argv[1], Setting.of(sys.argv[2:]))
