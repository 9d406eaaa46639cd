"""Run the manual's examples, and follow its links."""

import doctest
import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import gpucluster
from gpucluster.report import plots
from tests.data import ROOT, public, public_matrix, same_clusters
from tests.optional import anndata

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if "```python" in page.read_text()
    ],
)
def test_examples(page, command, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["demo.py", "."])
    runpy.run_path(str(ROOT / "docs" / "demo.py"), run_name="__main__")
    if "pbmc3k.h5ad" in page.read_text():
        anndata.AnnData(public_matrix("cells/pbmc3k")[0]).write_h5ad("pbmc3k.h5ad")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, {})
        elif language == "yaml":
            Path("example.yaml").write_text(code)
            assert "4 clusters" in command("run", "example.yaml").stdout
        else:
            for line in re.findall(
                r"^(?:\S*/)?gpucluster ((?:cluster|run|predict|revise) .*)", code, re.MULTILINE
            ):
                asked = re.search(r"^revise .*--k (\d+)", line)
                n_clusters = asked[1] if asked else 4
                expected = "certainty" if line.startswith("predict") else f"{n_clusters} clusters"
                assert expected in command(*shlex.split(line.replace("demo/", ""))).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            assert anchor in [
                heading.lower().replace(" ", "-")
                for heading in re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            ]


def documented():
    """Yield the public functions and classes, and their methods, with the names that their examples use."""
    called = runpy.run_path(str(ROOT / "docs" / "members.py"))["SHOWN"]
    for module in (gpucluster, plots):
        for name in module.__all__:
            own = getattr(module, name)
            if inspect.isclass(own) and issubclass(own, Exception):
                continue
            yield pytest.param(own, {name: own}, id=name)
            for member in called if inspect.isclass(own) else ():
                method = getattr(own, member, None)
                if inspect.isfunction(method) and not method.__module__.startswith("sklearn"):
                    yield pytest.param(method, {name: own}, id=f"{name}.{member}")


@pytest.mark.parametrize(("own", "names"), list(documented()))
def test_a_docstring_names_every_parameter_and_its_example_runs(own, names):
    text, runner = inspect.getdoc(own), doctest.DocTestRunner()
    listed = {
        name
        for line in re.findall(r"^\**([\w, ]+)(?: : |$)", text, re.MULTILINE)
        for name in line.split(", ")
    }
    assert own is gpucluster.Result or set(inspect.signature(own).parameters) - {"self"} <= listed
    runner.run(doctest.DocTestParser().get_doctest(text, names, "example", None, 0))
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", gpucluster.__all__)
def test_public_names_are_in_the_manual(name):
    assert f"`{name}`" in (ROOT / "docs" / "api.md").read_text()


def method_of_the_manual(name):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "functions.md").read_text(), re.DOTALL):
        if f"def {name}(" in code:
            exec(code, names)
    return names[name]


def test_the_manuals_macrostates_give_the_gap_of_tetra():
    values, truth = public("shapes/fcps-tetra")
    memberships, gap = method_of_the_manual("macrostates")(values)
    assert round(gap, 1) == 17.2 and same_clusters(truth, memberships.argmax(axis=1))


def test_the_manuals_methods_give_the_groups_of_ruspini():
    values, truth = public("papers/ruspini")
    assert same_clusters(truth, method_of_the_manual("macrostates")(values)[0].argmax(axis=1))
    assert same_clusters(truth, method_of_the_manual("consensus")(values))
