"""FCS files as the standard lays them down, and as instruments write them."""

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucluster
from gpucluster.app.io.formats.fcs_segments import parse_keywords
from gpucluster.preparation.cytometry import channel_kinds
from tests.data import same_clusters
from tests.optional import flowio

TRUTH = np.repeat([0, 1, 2], [150, 120, 90])
MARKERS = ["CD3", "CD4", "CD8", "CD19", "CD14", "CD56"]

pytestmark = [pytest.mark.usefixtures("command"), pytest.mark.filterwarnings("ignore::UserWarning")]


def stained(spread=40, bright=5000):
    rng = np.random.default_rng(3)
    signal = np.repeat(np.eye(3), 2, axis=1)[TRUTH] * bright * rng.lognormal(0, 0.3, (len(TRUTH), 6))
    return pd.DataFrame(signal + rng.normal(0, spread, signal.shape), columns=MARKERS)


def data_set(events, keywords=(), dtype="<f4", follows=False, supplement=""):
    data, dtype = events.to_numpy().astype(dtype).tobytes(), np.dtype(dtype)
    end = 4096 + len(data)
    text = {"$BEGINDATA": 4096, "$ENDDATA": end - 1, "$NEXTDATA": follows * end, "$MODE": "L"}
    text |= {
        "$BEGINSTEXT": 3000 * bool(supplement),
        "$ENDSTEXT": (2999 + len(supplement.encode())) * bool(supplement),
    }
    text |= {"$BYTEORD": "4,3,2,1" if dtype.byteorder == ">" else "1,2,3,4", "$PAR": events.shape[1]}
    text |= {"$DATATYPE": {"f4": "F", "f8": "D"}.get(dtype.str[1:], "I"), "$TOT": len(events)}
    for at, name in enumerate(events, 1):
        text |= {f"$P{at}N": name, f"$P{at}B": 8 * dtype.itemsize, f"$P{at}E": "0,0", f"$P{at}R": 262144}
    body = "/" + "".join(
        f"{key}/{str(value).replace('/', '//')}/" for key, value in (text | dict(keywords)).items()
    )
    head = "FCS3.1    " + "".join(f"{at:8}" for at in (58, 57 + len(body.encode()), 4096, end - 1, 0, 0))
    return ((head + body).encode().ljust(3000) + supplement.encode()).ljust(4096) + data


def written(content, name="a.fcs"):
    with open(name, "wb") as file:
        file.write(content)
    return name


def preparation(path, **options):
    return " ".join(gpucluster.cluster(path, **options).run["preparation"])


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", "<u2", ">u2", ">u4"])
def test_events_are_those_that_flowio_reads(dtype):
    keywords = {"$P2G": 4, "$P3N": "Time", "$TIMESTEP": 0.01, "$P3G": 7}
    if "u" in dtype:
        keywords |= {"$P1E": "4,0", "$P1R": 1024, "$P4R": 1000}  # the higher bits are flags
        keywords |= {f"$P{at}R": 65536 for at in (2, 3, 5, 6)}
    path = written(data_set(abs(stained()), keywords, dtype))
    np.testing.assert_allclose(gpucluster.read(path), flowio.FlowData(path).as_array(), rtol=1e-6)


def test_floats_are_linear_whatever_the_amplifier():
    found = gpucluster.read(written(data_set(stained(), {"$P1E": "4,1", "$P1R": 10000})))
    np.testing.assert_allclose(found, stained(), rtol=1e-6)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    pairs=st.dictionaries(
        st.from_regex(r"\$?[A-Z][A-Z0-9]{0,5}", fullmatch=True), st.text("ab$|/\\*é", max_size=4)
    ),
    mark=st.sampled_from("|/\\*\f"),
    closed=st.booleans(),
)
def test_no_value_shifts_the_others(pairs, mark, closed):
    pairs = {name: value for name, value in pairs.items() if name != "END"} | {"END": "x"}
    text = mark + mark.join(
        f"{name.lower()}{mark}{value.replace(mark, 2 * mark)}" for name, value in pairs.items()
    )
    found = parse_keywords((text + mark * closed).encode(), mark.encode())
    assert found == {name: value for name, value in pairs.items() if value}


def test_names_from_empty_repeated_and_supplemental_keywords():
    keywords = {"$P1S": "", "$P2S": "CD4/CD25", "$P4N": "CD8", "$P5S": "lin", "$P6S": "lin"}
    found = gpucluster.read(written(data_set(stained(), keywords, supplement="$P1S/TCRγδ/")))
    assert list(found) == ["TCRγδ", "CD4/CD25", "CD8", "CD8 (2)", "CD14", "CD56"]
    np.testing.assert_allclose(found, stained(), rtol=1e-6)


def test_a_second_data_set_is_named_and_can_be_chosen():
    path = written(data_set(stained(), follows=True) + data_set(stained()[:50]), "a.lmd")
    with pytest.warns(UserWarning, match="2 data sets"):
        assert len(gpucluster.read(path)) == len(TRUTH)
    assert len(gpucluster.read(path, sheet="2")) == 50
    assert len(gpucluster.read(written(data_set(stained(), follows=True)))) == len(TRUTH)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "top", "spread", "cofactor"),
    [
        ("LSRII", 2**18, 40, 150),
        ("Aurora", 2**22, 1500, 6000),
        ("", 2**22, 1500, 6000),
        ("Attune", 2**20, 150, 600),
        ("FACSCalibur", 10**4, 1.5, 5.7),
        ("CyTOF", 2**12, 1, 5),
    ],
)
def test_the_cofactor_follows_the_instrument(model, top, spread, cofactor):
    keywords = {"$CYT": model} | {f"$P{at}R": top for at in range(1, 7)}
    result = gpucluster.cluster(written(data_set(stained(spread, 40 * spread), keywords)))
    assert f"arcsinh(value / {cofactor})" in " ".join(result.run["preparation"])
    assert same_clusters(TRUTH, result.labels)


@pytest.mark.slow
def test_a_given_cofactor_in_all_its_forms(command, backend):
    events = stained().assign(Time=1.0)
    path = written(data_set(events, {"$P2N": "PE-A", "$P2S": "CD4"}))
    each = [150, 300, 150, 150, 150, 150]
    for form in (each, np.array(each), [*each, 1], {"CD4": 300}, {"PE-A": 300, "*": 150}):
        assert "150 for CD3, 300 for CD4, 150 for CD8" in preparation(path, cofactor=form)
    prepared = gpucluster.Preparation(cofactor={"CD4": 300, "*": 150}, backend=backend).fit_transform(events)
    np.testing.assert_allclose(prepared, np.arcsinh(stained() / each))
    assert "arcsinh(value / 90)" in preparation(stained().to_numpy(), cofactor=90)

    command("cluster", path, "--cofactor", 200, "--cofactor", "CD4=300,CD8=400", "--out", "r", "--no-report")
    with open("r/job.yaml") as file:
        assert yaml.safe_load(file)["cofactor"] == {"*": 200, "CD4": 300, "CD8": 400}
    assert "200 for CD3, 300 for CD4, 400 for CD8" in command("run", "r/job.yaml", "--out", "again").stderr
    assert (gpucluster.load("r").predict(path)["cluster"] == TRUTH).mean() > 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cofactor": 0}, "above 0"),
        ({"cofactor": "wide"}, "takes numbers"),
        ({"cofactor": [5, 5]}, "2 numbers, but there are 6"),
        ({"cofactor": {"CD99": 5}}, "'CD99', which is none"),
        ({"cofactor": 5, "preset": "expression"}, "preset cytometry"),
    ],
)
def test_a_wrong_cofactor_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gpucluster.cluster(stained(), **options)


OTHERS = {
    "time": [
        "Time", "TIME", "HDR-T", "Time Stamp", "TLSW",
    ],
    "scatter": [
        "FSC-A", "SSC-B-H", "FS Lin", "SS INT", "FS PEAK LIN", "VSSC1-A", "SSC (Violet)-A", "FSC 488/10-H",
    ],
    "instrument": [
        "HDR-CE", "HDR-V", "Event", "Event #", "Event_length", "Cell_length", "Center", "Residual", "AF-A",
    ],
    "viability": [
        "l/d", "Live/Dead Blue", "195Pt_Cisplatin", "Pt195Di", "Zombie NIR", "7-AAD", "DAPI", "FVS780",
        "PI",
    ],
    "sample barcodes": [
        "BC1", "102Pd", "Pd110Di", "104Pd_BC2", "barcode", "bc_separation_dist",
    ],
    "DNA": [
        "DNA1", "191Ir_DNA1", "Ir193Di",
    ],
    "beads or background": [
        "Ce140Di", "140Ce_EQBeads", "BCKG190Di", "Xe131Di", "208Pb",
    ],
    None: [
        "CD3", "CD56", "Bcl-2", "BCMA", "Tim-3", "PD-1", "PI3K", "pS6", "SSEA-4", "AF647-A", "FL1-H",
        "Nd142Di", "142Nd_CD19", "195Pt_CD45", "110Cd_CD8", "CD4 Aqua", "LDLR", "Ki-67", "HLA-DR", "Foxp3",
        "CD103", "SS18",
    ],
}  # fmt: skip


@pytest.mark.parametrize("kind", OTHERS)
def test_each_kind_of_channel(kind):
    assert dict(zip(OTHERS[kind], channel_kinds(OTHERS[kind]), strict=True)) == dict.fromkeys(
        OTHERS[kind], kind
    )


def test_every_channel_that_is_set_aside_is_named(rng):
    names = [*OTHERS["scatter"], *OTHERS["viability"]]
    events = stained().assign(**{name: rng.uniform(0, 2e5, len(TRUTH)) for name in names})
    result = gpucluster.cluster(written(data_set(events, {"$P7S": "size"})))
    said = " ".join(result.run["preparation"])
    assert all(name in said for name in ["size", *names[1:], "(scatter, viability)"])
    assert same_clusters(TRUTH, result.labels)
