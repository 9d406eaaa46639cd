"""Prove and time the library on a GPU: python -m benchmarks.gpu_check [STEP ...]

Each step is a process with a time limit. The page and its JSON are rewritten whenever a step has news.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from datetime import date
from pathlib import Path

from benchmarks.gpu_check.page import markdown
from benchmarks.gpu_check.steps import PHASES, STEPS

ROOT = Path(__file__).parents[2]
LOG_LINES = 25


class RunningStep:
    """A step's process. It appends a line of JSON to a file for each thing that it finds."""

    def __init__(self, name, scratch, options):
        self.name = name
        self._limit = STEPS[name].seconds * options.patience
        self._rows = scratch / f"{name}.jsonl"
        self._log = scratch / f"{name}.log"
        self._rows.touch()
        command = [sys.executable, "-m", "benchmarks.gpu_check.steps", name, scratch]
        if options.rehearse:
            command.append("--rehearse")
        self._started = time.monotonic()
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                command, cwd=ROOT, stdout=log, stderr=log, start_new_session=True
            )

    def stop(self):
        """End the step, with the processes that it has started."""
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()

    def look(self):
        """Return the step's record so far. Stop it if its time is up."""
        seconds = time.monotonic() - self._started
        has_ended = self._process.poll() is not None
        is_late = not has_ended and seconds > self._limit
        if is_late:
            self.stop()
        whole_lines = self._rows.read_text().split("\n")[:-1]
        rows = [json.loads(line) for line in whole_lines]
        if is_late:
            outcome = "out of time"
        elif not has_ended:
            outcome = "running"
        elif self._process.returncode or any(row.get("passed") is False for row in rows):
            outcome = "failed"
        else:
            outcome = "passed"
        record = {"outcome": outcome, "seconds": round(seconds), "rows": rows}
        if outcome in ("failed", "out of time"):
            record["log"] = self._log.read_text(errors="replace").splitlines()[-LOG_LINES:]
        return record


def write(report, folder):
    for ending, text in (("json", json.dumps(report, indent=1) + "\n"), ("md", markdown(report))):
        partial = folder / f"gpu-check.{ending}.partial"
        partial.write_text(text, encoding="utf-8")
        partial.replace(partial.with_suffix(""))


def run_together(names, scratch, options, report):
    running = [RunningStep(name, scratch, options) for name in names]
    try:
        while running:
            time.sleep(0.5)
            for step in list(running):
                record = report["steps"][step.name] = step.look()
                if record["outcome"] != "running":
                    running.remove(step)
                    print(f"{step.name}: {record['outcome']} after {record['seconds']} s", flush=True)
            write(report, options.out)
    finally:
        for step in running:
            step.stop()


def parse_options(arguments):
    parser = argparse.ArgumentParser(prog="gpu-check", description=__doc__)
    parser.add_argument("steps", nargs="*", metavar="STEP", help=f"any of {', '.join(STEPS)}")
    parser.add_argument("--out", type=Path, default=ROOT / "benchmarks" / "results", help="a folder")
    parser.add_argument("--patience", type=float, default=1, help="multiplies the time limits")
    parser.add_argument("--rehearse", action="store_true", help="at a small size, on the emulated device")
    options = parser.parse_args(arguments)
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"no such step: {', '.join(sorted(unknown))}. Choose from {', '.join(STEPS)}.")
    return options


def main(arguments=None):
    options = parse_options(arguments)
    wanted = {"machine", *(options.steps or STEPS)}
    if "jobs" in wanted:
        wanted.add("inputs")
    options.out.mkdir(parents=True, exist_ok=True)
    report = {"date": date.today().isoformat(), "is_rehearsal": options.rehearse, "steps": {}}
    with tempfile.TemporaryDirectory() as scratch:
        for phase in PHASES:
            run_together([name for name in phase if name in wanted], Path(scratch), options, report)
            if report["steps"]["machine"]["rows"][:1] == [{"passed": False}]:
                print(*report["steps"]["machine"]["log"], sep="\n")
                break  # without a GPU, the other steps would all say the same
    print(f"Wrote {options.out / 'gpu-check.md'}, and its JSON.")
    return int(any(step["outcome"] != "passed" for step in report["steps"].values()))


if __name__ == "__main__":
    sys.exit(main())
