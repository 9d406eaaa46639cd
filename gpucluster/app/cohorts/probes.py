"""From a platform's probes to genes."""

import re

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.markers import several_symbols, symbols_of
from gpucluster.app.io.text.encodings import ReadError
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host

_VERSIONED = re.compile(r"(ENS[A-Z]*\d+)\.\d+")


def gene_keys(symbols: list[str]) -> pd.Index:
    """Spell genes so that they match in any letter case, and in any version of an Ensembl id."""
    keys = (symbol.strip().upper() for symbol in symbols)
    return pd.Index([found[1] if (found := _VERSIONED.fullmatch(key)) else key for key in keys], dtype=object)


def symbols_in(about: pd.DataFrame | None, n_probes: int) -> list[str] | None:
    """Return each probe's symbols from a platform's table, or "" for none. None if no column has any."""
    unnamed = [""] * n_probes
    symbols = symbols_of(unnamed, about)
    return None if symbols is unnamed else symbols


def required_symbols(about: pd.DataFrame, source: str) -> list[str]:
    """The same for a table that the user gave. If it has one column, that may have any name."""
    if about.shape[1] == 1:
        about = about.set_axis(["symbol"], axis=1).map(str, na_action="ignore")
    if (symbols := symbols_in(about, len(about))) is None:
        raise ReadError(
            f"The table of the probes of {source} has no column of gene symbols among "
            f"{listing(list(map(str, about.columns)), 8)}. Name that column 'symbol'."
        )
    return symbols


def probes_for_genes(symbols: list[str], variances: Host) -> pd.DataFrame:
    """Return, by its key, each gene's `symbol` and the `place` of its most variable probe, in their order.

    A probe of several genes serves the first of them, and only if that has none of its own.
    """
    listed = [several_symbols(cell) for cell in symbols]
    names = np.array([own[0] for own in listed], object)
    is_shared = np.array([len(own) > 1 for own in listed])
    ranked = np.lexsort((-np.nan_to_num(variances, nan=-1.0), is_shared))
    ranked = ranked[names[ranked] != ""]
    genes = pd.DataFrame({"symbol": names[ranked], "place": ranked}, gene_keys(names[ranked].tolist()))
    return genes[~genes.index.duplicated()].sort_values("place")
