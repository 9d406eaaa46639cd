"""A GPU machine as it comes has our core dependencies and pytest, and may lack even highspy."""

import subprocess
import sys

import pytest

from tests.data import ROOT
from tests.optional import PACKAGES

HIDING = f"""
import os, sys
from importlib.machinery import PathFinder

os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
find = PathFinder.find_spec
hidden = {PACKAGES}
PathFinder.find_spec = classmethod(lambda _, name, *more: None if name in hidden else find(name, *more))
"""


def without_packages(code):
    return subprocess.run([sys.executable, "-c", HIDING + code], cwd=ROOT, capture_output=True, text=True)


def test_only_the_linear_program_needs_highspy():
    ended = without_packages(
        """import gpucluster
print(*[getattr(gpucluster, name) for name in gpucluster.__all__])
print(gpucluster.rate_matrix([[0], [1], [2], [4]]).matrix.shape)
gpucluster.refine_memberships([[1, 2, 0], [1, -1, 1], [1, -1, -1], [1, 1, 1.5], [1, 1, -1.5], [1, -2, 0]])"""
    )
    assert ended.stdout.endswith("(4, 4)\n")
    assert "highspy" in ended.stderr.splitlines()[-1]


@pytest.mark.slow
def test_every_module_is_collected_and_a_test_that_lacks_a_package_skips():
    ended = without_packages("import pytest; sys.exit(pytest.main(['-q', '-k', 'test_examples and README']))")
    assert ended.returncode == 0, ended.stdout[-3000:]
    assert "anndata is not installed" in ended.stdout
