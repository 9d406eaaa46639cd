"""The kinds of data: how each is recognised, and how it is prepared. A new kind is a new row of `PRESETS`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpucluster.preparation import conversions
from gpucluster.preparation.detection import INSTRUMENTS, Clues
from gpucluster.preparation.learning import WantedSteps

_GENOME_WIDE = 5000
"""A table with more features than this is taken for expression, whatever its values look like."""
_PANEL = 16
"""Fewer counts than this are no profile."""
_SIGNATURE = 50
"""Fewer logs than this may as well be the channels of a cytometer."""
_FEW_FEATURES = 100
_MIXED_UNITS = 20.0
"""A ratio of spreads. Among many features, abundances in one unit reach its square."""


class Preset(NamedTuple):
    means: str
    recognised: Callable[[Clues], str | None]
    """Gives the reason to take data for this kind, if there is one."""
    steps: dict[str, Any]
    conversion: Callable[..., conversions.Learnt] | None = None

    def wanted_steps(self, settings: Any) -> WantedSteps:
        """Fill in the steps that a job's or a transformer's `settings` leave at None."""
        given = {name: getattr(settings, name) for name in self.steps if getattr(settings, name) is not None}
        if "scale" in given:
            given["scale"] = bool(given["scale"])
        return WantedSteps(settings.max_missing, **(self.steps | given))


def _is_cytometry(clues: Clues) -> str | None:
    if clues.format_says in INSTRUMENTS:
        return "this is an FCS file"
    if clues.n_features < _FEW_FEATURES and clues.instrument:
        return "the features are named as a cytometer's channels"
    is_raw = clues.kind.looks_raw or (clues.kind.skewed and clues.kind.high > conversions.ARCSINH_BELOW)
    is_panel = clues.has_marker_names and is_raw and clues.n_items > 10 * clues.n_features
    return "the features are named as surface markers, and the values look raw" if is_panel else None


def _are_genes(clues: Clues) -> str | None:
    if clues.n_features < 3 or clues.is_sparse:  # standardising would fill in the zeros
        return None
    if clues.format_says == "genes":
        return "the features are the samples in this format"
    if clues.items_are_named_as_genes:
        return "the items are named as genes or proteins"
    is_raw = clues.kind.looks_raw and clues.items_differ_by_level
    return "the values look raw, and the items differ mostly by their level" if is_raw else None


def _is_proteomics(clues: Clues) -> str | None:
    if clues.n_features < _PANEL:
        return None
    if clues.has_protein_names and (clues.kind.long_tail or clues.kind.has_zeros) and clues.kind.faintest > 5:
        return "the names are those of proteins and their intensities"
    is_wide = clues.n_features >= _FEW_FEATURES
    return "the values are either 0 or in the thousands" if is_wide and clues.zeros_are_undetected else None


def _has_mixed_units(clues: Clues) -> str | None:
    if clues.n_features > _GENOME_WIDE or (clues.kind.counts and clues.n_features >= _PANEL):
        return None
    if clues.n_features < _FEW_FEATURES:
        is_mixed = clues.range_of_scales > _MIXED_UNITS
    else:
        is_mixed = clues.has_signed_features and clues.range_of_scales > _MIXED_UNITS**2
    return f"one feature varies {clues.range_of_scales:,.0f} times as widely as others" if is_mixed else None


def _is_expression(clues: Clues) -> str | None:
    if clues.n_features >= _PANEL and clues.kind.looks_raw:
        return "the values look like raw intensities or counts"
    if clues.n_features >= _PANEL and clues.features_are_named_as_genes:
        return "the features are named as genes"
    if clues.n_features >= _SIGNATURE and clues.looks_logged:
        return "the values look like logs of abundances or of their ratios"
    return f"there are over {_GENOME_WIDE:,} features" if clues.n_features > _GENOME_WIDE else None


_PLAIN = {"log": False, "n_features": 0, "center": False, "scale": False, "standardize_items": False}
_PROFILES = _PLAIN | {
    "log": "auto",
    "n_features": 2000,
    "center": True,
    "scale": "auto",
    "standardize_items": True,
}

PRESETS = {
    "cytometry": Preset("cytometry", _is_cytometry, _PLAIN, conversions.for_cytometry),
    "genes": Preset(
        "profiles of genes",
        _are_genes,
        _PLAIN | {"log": "auto", "standardize_items": True},
        conversions.for_genes,
    ),
    "proteomics": Preset("protein intensities", _is_proteomics, _PROFILES, conversions.for_proteomics),
    "scaled": Preset(
        "measurements in mixed units", _has_mixed_units, _PLAIN | {"center": True, "scale": True}
    ),
    "expression": Preset("expression in samples or cells", _is_expression, _PROFILES),
    "none": Preset("coordinates that need no preparation", lambda clues: "no other kind fits", _PLAIN),
}
"""In the order in which they are tried."""


class Recognition(NamedTuple):
    preset: str
    sentence: str
    doubt: str | None


def _rival(name: str, clues: Clues) -> str | None:
    """Name the preset that the data may well need instead."""
    if name in ("none", "expression") and clues.items_differ_by_level:
        return "genes"
    if name == "scaled" and _is_expression(clues):
        return "expression"
    if (
        name == "expression"
        and clues.n_features < _FEW_FEATURES
        and not clues.features_are_named_as_genes
        and not (clues.kind.counts and clues.kind.whole)
    ):
        return "scaled"
    if (
        name == "none"
        and clues.kind.looks_raw
        and clues.n_features > 3
        and clues.n_items > 100 * clues.n_features
    ):
        return "cytometry"
    if name == "proteomics" and not clues.has_protein_names:
        return "expression"
    return None


def recognise(clues: Clues) -> Recognition:
    """Name the first kind that fits. `doubt` is a warning, if another may well be right."""
    name, reason = next((name, why) for name, preset in PRESETS.items() if (why := preset.recognised(clues)))
    sentence, rival = (
        f"Took the data for {PRESETS[name].means} (--preset {name}), because {reason}.",
        _rival(name, clues),
    )
    doubt = rival and f"{sentence} If it holds {PRESETS[rival].means}, give --preset {rival}."
    return Recognition(name, sentence, doubt)
