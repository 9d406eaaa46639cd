"""Plots of a clustering. Each draws on a Matplotlib `ax` (a new one if None) and returns it."""

from gpucluster.app.report.plots import *  # noqa: F403
from gpucluster.app.report.plots import __all__ as __all__
