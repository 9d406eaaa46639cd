"""What each stage costs on the emulated device."""

from collections import defaultdict
from contextlib import contextmanager
from unittest import mock

from gpucluster.execution.run import Run

COUNTERS = (
    "launches",
    "waits",
    "synchronizations",
    "uploads",
    "bytes_moved",
    "bytes_to_device",
    "bytes_to_host",
)


@contextmanager
def counted_stages(device):
    """Yield the counts by stage. The steps within a stage count as that stage's."""
    stages, attempt = defaultdict(lambda: dict.fromkeys((*COUNTERS, "peak_bytes"), 0)), Run._attempt

    def counted(run, name, *arguments):
        if run._is_inner or run.backend.name == "cpu":
            return attempt(run, name, *arguments)
        before, device.peak_bytes = [getattr(device, counter) for counter in COUNTERS], device.used_bytes
        result = attempt(run, name, *arguments)
        for counter, start in zip(COUNTERS, before, strict=True):
            stages[name][counter] += getattr(device, counter) - start
        stages[name]["peak_bytes"] = max(stages[name]["peak_bytes"], device.peak_bytes)
        return result

    with mock.patch.object(Run, "_attempt", counted):
        yield stages
