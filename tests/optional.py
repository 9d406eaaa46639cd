"""Packages that a stock GPU machine lacks. A test that reaches for an absent one skips, and the rest run."""

import re
from importlib import import_module
from importlib.util import find_spec

import pytest

PACKAGES = (
    *("anndata", "dask", "distributed", "flowio", "h5py", "highspy", "hypothesis", "openpyxl"),
    *("playwright", "pyarrow", "rdata", "scanpy", "zarr"),
    # The benchmarks' peers.
    *("faiss", "harmonypy", "igraph", "pyamg", "pynndescent", "scranpy", "spclustering"),
)


class _Absent:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # pytest looks for such names in all that a module holds
            raise AttributeError(attribute)
        pytest.skip(f"{self._name} is not installed", allow_module_level=True)


def __getattr__(name):
    """Serve `from tests.optional import anndata`."""
    if name not in PACKAGES:
        raise AttributeError(name)
    if find_spec(name) is None:
        return _Absent(name)
    if name == "dask":
        import_module("dask.array")
    return import_module(name)


def skipped_if_a_package_is_absent(report, path):
    """Turn a failure into a skip if an import failed, here or in the product, for want of such a package."""
    if report.failed:
        named = re.findall(r"(?:No module named '|This format needs )(\w+)", str(report.longrepr))
        if absent := [name for name in named if name in PACKAGES and find_spec(name) is None]:
            report.outcome = "skipped"
            report.longrepr = (str(path), 0, f"{absent[0]} is not installed")
    return report
