"""With GPUCLUSTER_TINY_BENCHMARKS=1 every script runs at a tiny size, which shows only that it works."""

import os

IS_TINY = os.environ.get("GPUCLUSTER_TINY_BENCHMARKS") == "1"


def sized(count, tiny=300):
    return min(count, tiny) if IS_TINY else count
