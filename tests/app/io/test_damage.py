"""Sound files that are easily misread, and damaged ones, which must give a quick ReadError and no other."""

import subprocess
import sys

import numpy as np
import pytest

import gpucluster
from gpucluster.app.io.text.encodings import ReadError
from tests.app.io import r_files as r
from tests.data import ROOT
from tests.optional import h5py


@pytest.mark.parametrize(
    ("numbers", "names"),
    [
        (r.vector([7157, 100000, -3, -(2**31)]), ["7157", "100000", "-3", "NA"]),
        (r.vector([100000.0, 123456.0, 0.1 + 0.2, 1 / 3]), ["1e+05", "123456", "0.3", "0.333333333333333"]),
        (r.sequence(4, 4, -1), ["4", "3", "2", "1"]),
        (r.sequence(4, 99_999, 1), ["99999", "100000", "100001", "100002"]),
    ],
    ids=["whole", "real", "down", "up"],
)
def test_numbers_as_names_are_spelt_as_r_prints_them(tmp_path, numbers, names):
    path = r.write(tmp_path / "x.rds", r.matrix(columns=r.deferred_strings(numbers)))
    assert list(gpucluster.read(path).columns) == names


@pytest.mark.parametrize(
    "others",
    [
        {"key": r.ints(24, 4) + b"abcd"},
        {"long": r.sequence(2e9, 1, 1)},
        {f"v{at}": r.vector([0.0]) for at in range(5000)},
    ],
    ids=["raw", "sequence", "many"],
)
def test_other_objects_of_a_workspace_do_no_harm(tmp_path, others):
    assert gpucluster.read(r.write(tmp_path / "x.rda", r.pairs(**others, values=r.matrix()))).shape == (2, 4)


def test_an_assay_may_be_a_data_frame(tmp_path):
    counts = r.frame(["g1", "g2"], a=r.vector([1, 2]), b=r.vector([3.0, 4.0]))
    assays = r.s4(
        "SimpleAssays", data=r.s4("SimpleList", listData=r.vector([counts], names=r.vector(["counts"])))
    )
    samples = r.s4("DFrame", rownames=r.vector(["a", "b"]), nrows=r.vector([2]))
    found = gpucluster.read(
        r.write(tmp_path / "x.rds", r.s4("SummarizedExperiment", assays=assays, colData=samples))
    )
    assert found.to_dict() == {"a": {"g1": 1, "g2": 2}, "b": {"g1": 3, "g2": 4}}


@pytest.mark.parametrize(
    "value",
    [
        r.matrix(rows=r.vector(["only"])),
        r.matrix(rows=r.deferred_strings(r.sequence(2e9, 1, 1))),
        r.ints(14, 2**31 - 1) + bytes(16),
        r.matrix() + bytes(8),
        *(
            r.frame(
                list("pq"),
                x=r.vector([1.0, 2.0]),
                f=r.vector([1, code], levels=r.vector(["a"]), **{"class": r.vector(["factor"])}),
            )
            for code in (7, -1)
        ),
    ],
    ids=range(6),
)
def test_an_r_file_that_contradicts_itself_is_refused(tmp_path, value):
    with pytest.raises(ReadError):
        gpucluster.read(r.write(tmp_path / "x.rds", value))


def fcs(keywords=(), padding=b""):
    data = np.random.default_rng(0).normal(1000, 100, (20, 3)).astype("<f4").tobytes() + padding
    text = {"$BEGINDATA": 512, "$ENDDATA": 511 + len(data), "$NEXTDATA": 0, "$BYTEORD": "1,2,3,4"}
    text |= {"$DATATYPE": "F", "$MODE": "L", "$PAR": 3, "$TOT": 20, "SPILL": "2,CD1,CD2,1,0.1,0,1"}
    for at in (1, 2, 3):
        text |= {f"$P{at}N": f"CD{at}", f"$P{at}B": 32, f"$P{at}E": "0,0", f"$P{at}R": 262144}
    body = "|" + "".join(f"{key}|{value}|" for key, value in (text | dict(keywords)).items())
    head = "FCS3.1    " + "".join(f"{at:8}" for at in (58, 57 + len(body), 512, 511 + len(data), 0, 0))
    return (head + body).ljust(512).encode() + data


def npy(shape, n_values):
    header = f"{{'descr': '<f8', 'fortran_order': False, 'shape': {shape}, }}".ljust(117) + "\n"
    return b"\x93NUMPY\x01\x00\x76\x00" + header.encode() + np.arange(float(n_values)).tobytes()


def mtx(sizes):
    return f"%%MatrixMarket matrix coordinate integer general\n{sizes}\n1 1 5\n2 2 1\n3 1 2\n".encode()


def gct(sizes):
    return f"#1.2\n{sizes}\nName\tDescription\ta\tb\ng1\t-\t1\t2\ng2\t-\t3\t4\n".encode()


BROKEN_PROMISES = {
    **{
        f"{key}{value}.fcs": fcs({f"${key}": value})
        for key in ("PAR", "TOT")
        for value in (0, 2, 21, 10**9, -1)
    },
    **{f"{rows}.npy": npy((rows, 3), 12) for rows in (3, 5, 10**10)},
    **{
        f"{at}.mtx": mtx(sizes)
        for at, sizes in enumerate(("3 2 2", "3 2 4", "2 2 3", f"3 2 {10**10}", f"{10**8} 2 3"))
    },
    **{f"{at}.gct": gct(sizes) for at, sizes in enumerate(("1\t2", "3\t2", "2\t1", f"{10**10}\t2"))},
}


@pytest.mark.parametrize("name", BROKEN_PROMISES)
def test_a_header_that_promises_more_or_less_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(BROKEN_PROMISES[name])
    with pytest.raises(ReadError):
        gpucluster.read(tmp_path / name)


def test_the_same_files_are_read_when_their_headers_are_right(tmp_path):
    sound = {
        "x.fcs": fcs(padding=bytes(40)),
        "x.npy": npy((4, 3), 12),
        "x.mtx": mtx("3 2 3"),
        "x.gct": gct("2\t2"),
    }
    for name, content in sound.items():
        (tmp_path / name).write_bytes(content)
    assert [gpucluster.read(tmp_path / name).shape for name in sound] == [(20, 3), (4, 3), (3, 2), (2, 2)]


MUTATING = """
import resource, signal, sys, warnings
from pathlib import Path
import numpy as np
import gpucluster
from gpucluster.app.io.text.encodings import ReadError, unpacked

warnings.simplefilter("ignore")
rng, scratch, sources = np.random.default_rng(0), Path(sys.argv[1]), list(map(Path, sys.argv[2:]))
gpucluster.read(sources[0])
room = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (room, room))
outcomes = set()
for source in sources:
    for turn in range(400 if source.suffix == ".fcs" else 60):
        content = bytearray(unpacked(source))
        place, kind = rng.integers(6, len(content)), rng.integers(4)
        if kind == 0:
            content[place] = rng.integers(256)
        elif kind == 1:
            content[place] = rng.choice(list(b"0123456789-"))
        elif kind == 2:  # R's numbers lie at any place, since its strings are not padded
            content[place : place + 4] = int(rng.choice([-1, 0, 2**31 - 1, 2**24])).to_bytes(4, signed=True)
        else:
            del content[place : place + rng.choice([1, 4, len(content)])]
        scratch.write_bytes(content)
        print(source.name, turn, flush=True)
        signal.setitimer(signal.ITIMER_VIRTUAL, 10)  # seconds of this process's own, after which it is killed
        try:
            outcomes.add(type(gpucluster.read(scratch)).__name__)
        except ReadError as error:
            assert not isinstance(error.__cause__, MemoryError), error
            outcomes.add("ReadError")
print(*sorted(outcomes))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the child's memory as Linux does")
@pytest.mark.parametrize("kind", ["fcs", "r"])
def test_a_mutated_file_is_read_or_refused_within_bounds(tmp_path, kind):
    (tmp_path / "x.fcs").write_bytes(fcs())
    compact = r.write(tmp_path / "x.rds", r.matrix(columns=r.deferred_strings(r.sequence(4, 4, -1))))
    stored = [path for path in sorted((ROOT / "tests/app/io/cases/r").iterdir()) if path.suffix != ".R"]
    sources = [tmp_path / "x.fcs"] if kind == "fcs" else [compact, *stored]
    command = [sys.executable, "-c", MUTATING, tmp_path / "mutant", *sources]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.stdout.endswith("DataFrame ReadError\n"), ended.stdout[-60:] + ended.stderr[-2500:]


@pytest.mark.parametrize("is_early", [False, True])
def test_archs4(tmp_path, is_early):
    counts, samples = np.arange(12, dtype="u4").reshape(4, 3), np.array(["GSM1", "GSM2", "GSM31"], "S")
    with h5py.File(tmp_path / "human.h5", "w") as file:
        file["data/expression"] = counts.T if is_early else counts
        file["meta/genes" if is_early else "meta/genes/symbol"] = np.array(list("ABCD"), "S")
        file["meta/Sample_geo_accession" if is_early else "meta/samples/geo_accession"] = samples
    found = gpucluster.read(tmp_path / "human.h5", columns="GSM*1")
    assert (list(found.index), list(found.columns)) == (list("ABCD"), ["GSM1", "GSM31"])
    np.testing.assert_array_equal(found, counts[:, [0, 2]])
    np.testing.assert_array_equal(gpucluster.read(tmp_path / "human.h5"), counts)
