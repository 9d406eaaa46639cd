"""Sphinx's settings for the manual, which `make docs` builds."""

import runpy

from sphinx.util import logging

import gpucluster
from gpucluster.report import plots

project, release = "gpucluster", gpucluster.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"gpucluster {release}", False
templates_path = ["templates"]
exclude_patterns = ["templates"]
default_role = "literal"
myst_heading_anchors = 3
napoleon_use_ivar = True
strip_signature_backslash = True  # else labels_ is taken for a link, and loses its underscore
autodoc_typehints = "none"

autosummary_context = {"shown": runpy.run_path("members.py")["SHOWN"]}

_log = logging.getLogger(__name__)


def _require_docstring(app, what, name, obj, options, lines):
    if not any(lines):
        _log.warning(f"{name} has no docstring.")


def _require_every_name(app, env):
    for module in (gpucluster, plots):
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in env.get_domain("py").objects:
                _log.warning(f"{module.__name__}.{name} is not in docs/reference.rst.")


def setup(app):
    app.connect("autodoc-process-docstring", _require_docstring)
    app.connect("env-check-consistency", _require_every_name)
