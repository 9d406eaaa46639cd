"""Gather many short stretches of an array, without the interpreter."""

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel


@kernel
def copy_runs(source: Host, starts: Host, lengths: Host, out: Host) -> None:
    done = 0
    for run in range(len(starts)):
        given, target = source[starts[run] : starts[run] + lengths[run]], out[done : done + lengths[run]]
        for at in range(len(given)):
            target[at] = given[at]
        done += lengths[run]
