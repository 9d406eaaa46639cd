"""The three sentences that open a report: what was found, how firm it is, and what to beware of."""

import math
from typing import Any

from gpucluster.app.interpretation.associations import DEPTH, FOLLOWING, MISSING_VALUES
from gpucluster.app.io.results.tables import Clusters
from gpucluster.sentences import listing, spell_p_value
from gpucluster.structure.claims import count_sentence
from gpucluster.structure.significance import SIGNIFICANT

NOTABLE = 0.2
"""The share of an annotation's variation that counts where there is no test, as among cells."""
_WORTH_A_HEADLINE = 0.05
"""Among many items a test passes a smaller share too, which says little about the clusters."""
_STABLE = 0.75
"""Hennig's (2007) bound for a cluster that is recovered."""
_CERTAIN = 0.7


def compared_annotations(record: dict[str, Any]) -> list[dict[str, Any]]:
    """List the annotations that the clusters could be said to follow, the closest first.

    Those that the job adds are no finding, and have their own warning.
    """
    rows = [row for row in record["annotations"] if row["annotation"] not in (DEPTH, MISSING_VALUES)]
    rows = [row for row in rows if row["kind"] != "follow-up"]
    return [row for row in rows if "is_of_batches" not in row or not math.isnan(row["p_value"])]


def followed_annotation(record: dict[str, Any]) -> dict[str, Any] | None:
    """Return the closest annotation, if it passes a test that allows for their number."""
    rows = compared_annotations(record)
    if not rows:
        return None
    best = rows[0]
    if math.isnan(best["p_value"]):
        return best if best["strength"] >= NOTABLE else None
    return best if best["p_value"] < SIGNIFICANT / len(rows) else None


def are_modules(found: Clusters) -> bool:
    """Gene modules make no claim to be separate groups."""
    return found.profiles is not None and found.groups is None


def count_of_clusters(found: Clusters) -> str:
    labels = found.labels.to_numpy()
    if are_modules(found) and labels.max() >= 0:
        return f"{labels.max() + 1} module(s) hold {(labels >= 0).sum():,} of the {len(labels):,} genes."
    return count_sentence(None if found.groups is None else found.groups.to_numpy(), labels)


def _what_they_go_with(record: dict[str, Any]) -> str | None:
    """Survival comes first, since the user asked about it."""
    if (survival := record["survival"]) and survival["p_value"] is not None:
        finding = "differs" if survival["p_value"] < SIGNIFICANT else "was not found to differ"
        within = " within the batches" if survival["n_strata"] > 1 else ""
        return f"survival {finding} between them{within} (log-rank {spell_p_value(survival['p_value'])})"
    best = followed_annotation(record)
    if best is None or best["strength"] < _WORTH_A_HEADLINE:
        return None
    name = listing([best["annotation"]])
    if "unit" in best:
        return f"the mixtures of the {best['n']} samples follow “{name}” ({spell_p_value(best['p_value'])})"
    return f"they follow “{name}” ({best['strength']:.0%} of its variation, n = {best['n']:,})"


def _what_was_found(found: Clusters, record: dict[str, Any]) -> str:
    count = count_of_clusters(found)
    relation = _what_they_go_with(record) if record["n_clusters"] > 1 else None
    return count if relation is None else f"{count.removesuffix('.')}; {relation}."


def _how_firm(found: Clusters, record: dict[str, Any]) -> str | None:
    if record["n_clusters"] < 2 or are_modules(found):
        return None
    if measured := [own for own in record["stability"] if own is not None]:
        n_stable = sum(own >= _STABLE for own in measured)
        if len(measured) < record["n_clusters"]:
            which = f"{n_stable} of the {len(measured)} clusters that were not revised"
        elif n_stable == len(measured):
            which = "Every cluster"
        else:
            which = f"{n_stable or 'None'} of the {len(measured)} clusters"
        return f"{which} came back in resamples (stability of {_STABLE} or more)."
    share = (found.certainty >= _CERTAIN).mean()
    return (
        f"{math.floor(100 * share)}% of the items lie firmly in their cluster (certainty of {_CERTAIN} or "
        "more); stability in resamples was not measured."
    )


def _what_to_beware_of(found: Clusters, record: dict[str, Any], warnings: list[str]) -> str | None:
    """Give the gravest caution alone. The others stand where they apply."""
    if record["n_clusters"] < 2:
        return "Any finer level only shows how one cloud could be cut."
    for row in record["annotations"]:
        name = row["annotation"]
        if any(own.startswith((f"{FOLLOWING} {name} (", f"{FOLLOWING} {name!r} (")) for own in warnings):
            return f"Beware that they may be technical, since they follow “{listing([name])}”."
    if record["batches"] and record["batches"]["caution"]:
        first_sentence = record["batches"]["caution"].rpartition(". ")[0]
        return f"Beware that {first_sentence}."
    if doubted := sorted({doubt["cluster"] for doubt in record["doubts"]}):
        names = listing([found.spelt[cluster] for cluster in doubted], 5)
        return (
            f"Beware of cluster{'s' * (len(doubted) > 1)} {names}, which may be mixtures or of low quality."
        )
    if found.groups is not None and found.groups.max() + 1 < record["n_clusters"]:
        which = "they" if found.groups.max() == 0 else "clusters within one group"
        return f"Beware that {which} may be parts of a gradient, and not distinct kinds."
    return "Read the warnings before you use the clusters." if warnings else None


def opening(methods: dict[str, Clusters], run: dict[str, Any]) -> list[str]:
    """Return at most three sentences on the first method's clusters."""
    method, found = next(iter(methods.items()))
    record = run["methods"][method]
    sentences = (
        _what_was_found(found, record),
        _how_firm(found, record),
        _what_to_beware_of(found, record, run["warnings"]),
    )
    return [sentence for sentence in sentences if sentence]
