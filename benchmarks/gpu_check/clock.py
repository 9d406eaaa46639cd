"""Time work that a device may still be doing when the call returns."""

import statistics
import sys
import time

MOST_TURNS = 9
ENOUGH_SECONDS = 1.0


def timed(work):
    """Return the result, and the seconds until the device has finished."""
    device = sys.modules["cupy"].cuda.Device()
    device.synchronize()  # the whole device, so that it covers the peers' streams too
    started = time.perf_counter()
    result = work()
    device.synchronize()
    return result, time.perf_counter() - started


def warm_median(work):
    """Return the median of up to nine turns, or as many as fill a second. Call `work` once before."""
    turns = []
    while len(turns) < MOST_TURNS and sum(turns) < ENOUGH_SECONDS:
        turns.append(timed(work)[1])
    return statistics.median(turns)
