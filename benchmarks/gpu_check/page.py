"""The check's findings as one page of Markdown. Any step may be unfinished, and any row an error."""

UNITS = {"bytes": "bandwidth", "float32": "float32 rate", "float64": "float64 rate"}


def table(heads, rows):
    if not rows:
        return []
    lines = [heads, ["---"] * len(heads), *rows]
    return ["\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)]


def verdict(is_right):
    return "yes" if is_right else "**NO**"


def milliseconds(seconds):
    return f"{1000 * seconds:,.0f}" if seconds >= 0.1 else f"{1000 * seconds:.1f}"


def machine(rows):
    for row in rows:
        if "card" in row:
            yield (
                f"**{row['card']}**, compute capability {row['capability']}, {row['memory']}, "
                f"beside {row['cores']} cores of {row['processor']}."
            )
            yield ", ".join(f"{name} {version}" for name, version in row["versions"].items()) + "."
        if "ceilings" in row:
            rates = {unit: f"{rate / 1e12:.2f}" for unit, rate in row["ceilings"].items()}
            yield (
                f"A copy moves {rates['bytes']} TB a second. Matrix products reach {rates['float32']} "
                f"TFLOP/s in float32, and {rates['float64']} in float64."
            )


def doctor(rows):
    lines = [(row["name"], f"{row['agreement']:.4f}", verdict(row["passed"])) for row in rows]
    return table(("Against the CPU", "Agreement", "Enough"), lines)


def tests(rows):
    return [
        f"{row['n_passed']} passed, {row['n_failed']} failed, {row['n_skipped']} skipped." for row in rows
    ]


def races(rows):
    lines = [
        (
            row["name"],
            f"{row['n_items']:,}",
            f"{row['n_equal']} of {row['n_repeats']}",
            verdict(row["is_equal_on_a_stream"]),
        )
        for row in rows
    ]
    return table(("Work", "Items", "Bit-equal repeats", "Equal on a user's stream"), lines)


def sanitizer(rows):
    return [f"{row['name']}: {row['summary']}." for row in rows]


def peer_cell(row):
    cells = []
    for library, peer in row["peers"].items():
        if "failure" in peer:
            cells.append(f"{library} failed")
        elif "seconds" in peer:
            cells.append(
                f"{library} {milliseconds(peer['seconds'])} ({peer['seconds'] / row['seconds']:.2f}×)"
            )
    return ", ".join(cells)


def share_cell(row):
    if not (shares := row.get("shares")):
        return ""
    unit = max(shares, key=shares.get)
    return f"{shares[unit]:.0%} of {UNITS[unit]}"


def functions(rows):
    heads = ["Function", "Work", "The CPU's answer"]
    lines = [[f"`{row['name']}`", row["work"], verdict(row["passed"])] for row in rows]
    if not any("seconds" in row for row in rows):
        return table(heads, lines)
    for row, line in zip(rows, lines, strict=True):
        on_cpu = f"{milliseconds(row['cpu_seconds'])} ({row['cpu_seconds'] / row['seconds']:.1f}×)"
        line += [milliseconds(row["seconds"]), peer_cell(row), on_cpu, share_cell(row)]
    return [
        "Medians in milliseconds, warm, with the input on the device. In brackets is our speed-up. A share "
        "is the least work that the function needs, over what the card could do in that time.",
        *table([*heads, "GPU", "Peers", "All CPU cores", "Share of the card"], lines),
    ]


def stage_table(stages):
    names = dict.fromkeys(key.partition("/")[0] for key in [*stages["gpu"], *stages["cpu"]])
    places = (("gpu", "cuda"), ("gpu", "cpu"), ("cpu", "cpu"))
    lines = [(name, *(stages[job].get(f"{name}/{place}", 0) for job, place in places)) for name in names]
    shown = [(name, *(f"{own:.2f}" for own in seconds)) for name, *seconds in lines if max(seconds) >= 0.01]
    return table(("Stage, warm", "With the GPU: device stages", "and host stages", "On the CPU"), shown)


def job_times(row):
    def compared(name, own):
        return name, f"{own['gpu']:.2f}", f"{own['cpu']:.2f}", f"{own['cpu'] / own['gpu']:.1f}×"

    lines = [
        ("The first ever, which compiles", f"{row['compiling']:.2f}", "", ""),
        compared("Cold: a new process, with its imports", row["cold"]),
        *(compared(f"Warm, {own['size']:,} {row['name']}", own) for own in reversed(row["sizes"])),
    ]
    yield from table(("Seconds", "GPU", "All CPU cores", "Speed-up"), lines)
    warm, cold = (f"from {size:,}" if size else "at none" for size in row["pays_from"].values())
    yield f"Of these sizes the GPU pays {warm} when warm, and {cold} once its longer start is added."
    yield from stage_table(row["stages"])


def jobs(rows):
    for row in rows:
        yield f"### {row['size']:,} {row['name']}"
        yield f"The labels equal the CPU's at every size: {verdict(row['passed'])}."
        if "sizes" in row:
            yield from job_times(row)


SECTIONS = {
    section.__name__: section for section in (machine, doctor, tests, races, sanitizer, functions, jobs)
}


def markdown(report):
    parts = [f"# gpu-check of {report['date']}"]
    if report["is_rehearsal"]:
        parts.append("**This is a rehearsal on the emulated device. It says nothing about speed or races.**")
    for name, step in report["steps"].items():
        took = "" if report["is_rehearsal"] else f" ({step['seconds']} s)"
        parts.append(f"## {name.capitalize()}: {step['outcome']}{took}")
        if name in SECTIONS:
            parts += SECTIONS[name]([row for row in step["rows"] if "error" not in row])
        errors = [f"{row['name']}: {row['error']}" for row in step["rows"] if "error" in row]
        if said := errors + step.get("log", []):
            parts.append("````text\n" + "\n".join(said) + "\n````")
    return "\n\n".join(parts) + "\n"
