"""Gene sets that are over-represented among a cluster's markers, or among a module's genes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.interpretation.markers import adjusted
from gpucluster.sentences import listing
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
    """(sets, genes)"""
    symbols: list[str]
    """Of the genes."""
    genes: Host
    """The gene of each measured row or column, which several probes may share; −1 for a probe without one."""
    sentence: str
    of_items: bool = False
    """Whether the genes are the items, and not the features."""

    def listed(self) -> Host:
        """Number the measured rows or columns whose genes are in any set."""
        return np.flatnonzero(np.isin(self.genes, self.members.indices))


def _genes_of_probes(ids: list[str], symbols: list[str], in_a_set: set[int]) -> tuple[Host, list[str]]:
    """Number the genes by their symbols, and list those.

    A probe that has no symbol could be in no set of symbols, so it is no gene unless the sets name ids too.
    """
    is_unnamed = np.array([name == symbol for name, symbol in zip(ids, symbols, strict=True)])
    keys = pd.Series(symbols, dtype=object)
    if not is_unnamed[list(in_a_set)].any():
        keys = keys.mask(is_unnamed)
    genes, names = pd.factorize(keys)
    return genes, list(names)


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
    genes, names = _genes_of_probes(ids, symbols, {at for own in members.values() for at in own})
    columns = [np.unique(genes[own]) for own in members.values()]
    starts = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_array(
        (np.ones(starts[-1]), np.concatenate(columns), starts), (len(members), len(names))
    )
    sentence = (
        f"Matched {len(listed & places.keys()):,} of the {len(listed):,} genes of the gene sets, "
        f"in {len(members):,} of the {len(sets):,} sets."
    )
    return GeneSets(list(members), matrix, names, genes, sentence)


def enrichment(sets: GeneSets, lists: dict[int, Host], detected: Host) -> pd.DataFrame:
    """Test each cluster's genes by the hypergeometric law, among the genes that were detected.

    `lists` and `detected` number the measured rows or columns. Sets without overlap count as tests, unlisted.
    """
    from scipy.stats import hypergeom  # slow to load

    universe, rows = np.setdiff1d(sets.genes[detected], -1), []
    sizes = np.diff(sets.members[:, universe].indptr)
    for cluster, probes in lists.items():
        genes = pd.unique(sets.genes[probes])  # in the markers' order
        genes = genes[np.isin(genes, universe)]
        shared = sets.members[:, genes]
        own = np.flatnonzero(overlaps := np.diff(shared.indptr))
        p_values = hypergeom.sf(overlaps[own] - 1, len(universe), sizes[own], len(genes))
        corrected = adjusted(p_values, int(np.count_nonzero(sizes)))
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
    """Give each cluster its best set, if that is significant. One shared gene names nothing."""
    best = (
        table[(table["p_adjusted"] < SIGNIFICANT) & (table["overlap"] > 1)]
        .drop_duplicates("cluster")
        .set_index("cluster")["gene_set"]
    )
    return [best.get(cluster) for cluster in range(count)]
