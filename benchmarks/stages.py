"""Set each stage of the command beside the bare job's: python benchmarks/stages.py FILE [FLAG ...]

inputs.py writes a FILE such as cells-100000.h5ad or compendium-10000.npy. Each contender is a new process,
they take turns after a warm-up, and each time is the median of three. With flags, the bare job stays out.
RELEASE may name the checkout of an earlier release, as a further contender.
"""

import json
import os
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import pandas as pd
from sizes import sized
from whole_runs import HERE, command, timed

GROUPS = {
    "Start and end": ("start",),
    "Reading and preparation": ("reading", "kind of values", "preset", "preparation", "moments"),
    "Components and scores": ("principal components", "scores"),
    "Neighbours": ("neighbours", "ranking"),
    "From the graph to memberships": (),  # and whatever else the methods do
    "Markers": ("markers",),
    "Second look": ("second look",),
    "Levels, p-values, predictor, writing": ("valleys", "levels", "significance", "predictor", "writing"),
    "Report": ("report",),
}
GROUP_OF = {stage: group for group, stages in GROUPS.items() for stage in stages}


def grouped(stages, whole):
    """`stages` are pairs of a name and seconds. What they leave of the `whole` is the start and the end."""
    seconds = Counter()
    for name, own in stages:
        seconds[GROUP_OF.get(name.partition(":")[0], "From the graph to memberships")] += own
    seconds["Start and end"] += whole - seconds.total()
    return {**seconds, "In all": whole}


def of_command(file, flags, release, out):
    whole = command([file], out, *flags, release=release)["seconds"]
    run = json.loads((out / "run.json").read_text())
    stages = run["stages"] + run["methods"]["macrostate"]["stages"]
    return grouped([(stage["stage"], stage["seconds"]) for stage in stages], whole)


def of_bare_job(file, out):
    whole = timed(HERE / "bare", file, out.with_suffix(".npy"))["seconds"]
    return grouped(json.loads(out.with_suffix(".json").read_text()).items(), whole)


def main(folder, file, *flags):
    contenders = {"ours": partial(of_command, file, flags, None)}
    if not flags:
        contenders["bare"] = partial(of_bare_job, file)
    if "RELEASE" in os.environ:
        contenders["release"] = partial(of_command, file, flags, os.environ["RELEASE"])
    turns = [{who: run(folder / who) for who, run in contenders.items()} for _ in range(sized(4, 1))]
    table = pd.DataFrame(
        {who: pd.DataFrame([turn[who] for turn in turns[-3:]]).median() for who in contenders}
    )
    for who in list(contenders)[1:]:
        table[f"ours / {who}"] = table["ours"] / table[who]
    print(table.reindex([*GROUPS, "In all"]).dropna(how="all").round(2).to_string(na_rep=""))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
