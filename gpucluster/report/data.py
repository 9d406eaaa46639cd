"""What the report is drawn from, beside a result's tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from gpucluster.structure.levels import PlacedItems
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend


class ReportData(NamedTuple):
    """The items that were clustered, and the models fitted to them."""

    rows: Host
    """Their rows in the result's tables."""
    profiles: Callable[[Backend, Host], Device]
    """Gives the prepared features of some of them."""
    features: list[str]
    models: dict[str, Any]
    placed: PlacedItems
    annotations: dict[str, pd.Series]
