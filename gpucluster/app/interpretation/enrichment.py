"""Gene sets that are over-represented among a cluster's markers, or among a module's genes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.interpretation.markers import adjusted, several_symbols
from gpucluster.sentences import listing
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.arrays import Csr, Host, entry_rows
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
    genes: Csr
    """(measured rows or columns, genes). Probes may share a gene, and one may have several or none."""
    sentence: str
    of_items: bool = False
    """Whether the genes are the items, and not the features."""

    def listed(self) -> Host:
        """Number the measured rows or columns whose genes are in any set."""
        return np.unique(entry_rows(self.genes)[np.isin(self.genes.indices, self.members.indices)])


def _marked(rows: list[list[int]], width: int) -> Csr:
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.array([column for row in rows for column in row], int)
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(rows), width))


def matched_sets(sets: dict[str, list[str]], ids: list[str], symbols: list[str]) -> GeneSets:
    """Match by id or symbol in any letter case, and by an Ensembl id without its version."""
    numbers: dict[str, int] = {}  # of the genes, by their symbols
    of_probes, places = [], dict[str, set[int]]()
    for name, symbol in zip(ids, symbols, strict=True):
        own = {each: numbers.setdefault(each, len(numbers)) for each in several_symbols(symbol)}
        of_probes.append(list(own.values()))
        for spelling in (name, symbol, name.partition(".")[0] if name.startswith("ENS") else name):
            places.setdefault(spelling.strip().casefold(), set()).update(own.values())
        for each, number in own.items():
            places.setdefault(each.casefold(), set()).add(number)
    members = {
        name: sorted({number for gene in genes for number in places.get(gene.casefold(), ())})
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
    # A probe that has no symbol could be in no set of symbols, so it is no gene unless the sets name ids too.
    unnamed = [at for at, (name, symbol) in enumerate(zip(ids, symbols, strict=True)) if name == symbol]
    in_a_set = {number for own in members.values() for number in own}
    if all(in_a_set.isdisjoint(of_probes[at]) for at in unnamed):
        for at in unnamed:
            of_probes[at] = []
    matrix, genes = (_marked(rows, len(numbers)) for rows in (list(members.values()), of_probes))
    sentence = (
        f"Matched {len(listed & places.keys()):,} of the {len(listed):,} genes of the gene sets, "
        f"in {len(members):,} of the {len(sets):,} sets."
    )
    return GeneSets(list(members), matrix, list(numbers), genes, sentence)


def enrichment(sets: GeneSets, lists: dict[int, Host], detected: Host) -> pd.DataFrame:
    """Test each cluster's genes by the hypergeometric law, among the genes that were detected.

    `lists` and `detected` number the measured rows or columns. Sets without overlap count as tests, unlisted.
    """
    from scipy.stats import hypergeom  # slow to load

    universe, rows = np.unique(sets.genes[detected].indices), []
    sizes = np.diff(sets.members[:, universe].indptr)
    for cluster, probes in lists.items():
        genes = pd.unique(sets.genes[probes].indices)  # in the markers' order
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
