"""Gene sets that are over-represented among a cluster's markers, or among a module's genes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.interpretation.markers import adjusted
from gpucluster.io.table import listing
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.arrays import Csr, Host
from gpucluster_backends.errors import InputError

COLUMNS = {
    "cluster": int,
    "gene_set": str,
    "overlap": int,
    "p_value": float,
    "p_adjusted": float,
    "set_size": int,
    "n_tested": int,
    "genes": str,
}


class GeneSets(NamedTuple):
    names: list[str]
    members: Csr
    """(sets, measured genes)"""
    symbols: list[str]
    sentence: str
    of_items: bool = False
    """Whether the genes are the items, and not the features."""


def matched_sets(sets: dict[str, list[str]], ids: list[str], symbols: list[str]) -> GeneSets:
    """Match by id or symbol in any letter case, and by an Ensembl id without its version."""
    places: dict[str, set[int]] = {}
    for at, (name, symbol) in enumerate(zip(ids, symbols, strict=True)):
        for spelling in (name, symbol, name.partition(".")[0] if name.startswith("ENS") else name):
            places.setdefault(spelling.strip().casefold(), set()).add(at)
    members = {
        name: sorted({at for gene in genes for at in places.get(gene.casefold(), ())})
        for name, genes in sets.items()
    }
    # The first cell is a description, unless it names a gene.
    listed = {
        gene.casefold()
        for genes in sets.values()
        for at, gene in enumerate(genes)
        if at or gene.casefold() in places
    }
    if not (members := {name: own for name, own in members.items() if own}):
        raise InputError(
            f"None of the genes in --gene-sets ({listing(sorted(listed))}) is among the measured ones "
            f"({listing(symbols)}). Give sets with the same kind of ids, for the same organism."
        )
    starts = np.cumsum([0, *map(len, members.values())])
    matrix = sparse.csr_array(
        (np.ones(starts[-1]), np.concatenate(list(members.values())), starts), (len(members), len(ids))
    )
    sentence = (
        f"Matched {len(listed & places.keys()):,} of the {len(listed):,} genes of the gene sets, "
        f"in {len(members):,} of the {len(sets):,} sets."
    )
    return GeneSets(list(members), matrix, symbols, sentence)


def enrichment(sets: GeneSets, lists: dict[int, Host]) -> pd.DataFrame:
    """Test each cluster's genes by the hypergeometric law. Sets without overlap count as tests, unlisted."""
    from scipy.stats import hypergeom  # slow to load

    sizes, rows = np.diff(sets.members.indptr), []
    for cluster, genes in lists.items():
        shared = sets.members[:, genes]
        own = np.flatnonzero(overlaps := np.diff(shared.indptr))
        p_values = hypergeom.sf(overlaps[own] - 1, len(sets.symbols), sizes[own], len(genes))
        corrected = adjusted(p_values, len(sizes))
        for at in np.argsort(p_values, kind="stable"):
            row = own[at]
            found = genes[np.sort(shared.indices[shared.indptr[row] : shared.indptr[row + 1]])]
            named = " ".join(sets.symbols[gene] for gene in found)
            rows.append(
                (
                    cluster,
                    sets.names[row],
                    len(found),
                    p_values[at],
                    corrected[at],
                    sizes[row],
                    len(genes),
                    named,
                )
            )
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def suggested_names(table: pd.DataFrame, count: int) -> list[str | None]:
    """Give each cluster its best set, if that is significant."""
    best = (
        table[table["p_adjusted"] < SIGNIFICANT].drop_duplicates("cluster").set_index("cluster")["gene_set"]
    )
    return [best.get(cluster) for cluster in range(count)]
