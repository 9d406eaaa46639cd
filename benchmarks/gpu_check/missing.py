"""Exit with an error, and name them, if this Python lacks packages that the check needs."""

import re
import sys
import tomllib
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path


def is_installed(name):
    try:
        return bool(version(name))
    except PackageNotFoundError:
        return False


def missing_packages():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    core = [re.match(r"[\w-]+", requirement)[0] for requirement in project["dependencies"]]
    missing = [name for name in (*core, "pytest") if not is_installed(name)]
    if find_spec("cupy") is None:  # its distribution has a name for each version of CUDA
        missing.append("cupy")
    return missing


if __name__ == "__main__" and (missing := missing_packages()):
    sys.exit(f"{sys.executable} lacks {', '.join(missing)}.")
