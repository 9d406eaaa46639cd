"""The kinds of data: how each is recognised, and how it is prepared. A new kind is a new row of `PRESETS`."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from gpucluster.preparation import conversions
from gpucluster.preparation.detection import INSTRUMENTS, Overview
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
    recognised: Callable[[Overview], str | None]
    """Gives the reason to take data for this kind, if there is one."""
    steps: dict[str, Any]
    conversion: Callable[..., conversions.Learnt] | None = None

    def wanted_steps(self, settings: Any) -> WantedSteps:
        """Fill in the steps that a job's or a transformer's `settings` leave at None."""
        given = {name: getattr(settings, name) for name in self.steps if getattr(settings, name) is not None}
        if "scale" in given:
            given["scale"] = bool(given["scale"])
        return WantedSteps(settings.max_missing, **(self.steps | given))


def _is_cytometry(overview: Overview) -> str | None:
    if overview.format_says in INSTRUMENTS:
        return "this is an FCS file"
    if overview.n_features < _FEW_FEATURES and overview.instrument:
        return "the features are named as a cytometer's channels"
    is_raw = overview.kind.looks_raw or (
        overview.kind.skewed and overview.kind.high > conversions.ARCSINH_BELOW
    )
    is_panel = overview.has_marker_names and is_raw and overview.n_items > 10 * overview.n_features
    return "the features are named as surface markers, and the values look raw" if is_panel else None


def _are_genes(overview: Overview) -> str | None:
    if overview.n_features < 3 or overview.is_sparse:  # standardising would fill in the zeros
        return None
    if overview.format_says == "genes":
        return "the features are the samples in this format"
    if overview.items_are_named_as_genes:
        return "the items are named as genes or proteins"
    is_raw = overview.kind.looks_raw and overview.items_differ_by_level
    return "the values look raw, and the items differ mostly by their level" if is_raw else None


def _is_proteomics(overview: Overview) -> str | None:
    if overview.n_features < _PANEL:
        return None
    if (
        overview.has_protein_names
        and (overview.kind.long_tail or overview.kind.has_zeros)
        and overview.kind.faintest > 5
    ):
        return "the names are those of proteins and their intensities"
    is_wide = overview.n_features >= _FEW_FEATURES
    return (
        "the values are either 0 or in the thousands" if is_wide and overview.zeros_are_undetected else None
    )


def _has_mixed_units(overview: Overview) -> str | None:
    if overview.n_features > _GENOME_WIDE or (overview.kind.counts and overview.n_features >= _PANEL):
        return None
    if overview.n_features < _FEW_FEATURES:
        is_mixed = overview.range_of_scales > _MIXED_UNITS
    else:
        is_mixed = overview.has_signed_features and overview.range_of_scales > _MIXED_UNITS**2
    return (
        f"one feature varies {overview.range_of_scales:,.0f} times as widely as others" if is_mixed else None
    )


def _is_expression(overview: Overview) -> str | None:
    if overview.n_features >= _PANEL and overview.kind.looks_raw:
        return "the values look like raw intensities or counts"
    if overview.n_features >= _PANEL and overview.features_are_named_as_genes:
        return "the features are named as genes"
    if overview.n_features >= _SIGNATURE and overview.looks_logged:
        return "the values look like logs of abundances or of their ratios"
    return f"there are over {_GENOME_WIDE:,} features" if overview.n_features > _GENOME_WIDE else None


_PLAIN = {"log": False, "n_features": 0, "center": False, "scale": False, "standardize_items": False}
_PROFILES = _PLAIN | {
    "log": "auto",
    "n_features": 2000,
    "center": True,
    "scale": "auto",
    "standardize_items": True,
}

PresetName = Literal["expression", "genes", "cytometry", "proteomics", "scaled", "none"]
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
    "none": Preset("coordinates that need no preparation", lambda overview: "no other kind fits", _PLAIN),
}
"""In the order in which they are tried."""


class Recognition(NamedTuple):
    preset: str
    sentence: str
    doubt: str | None


def _rival(name: str, overview: Overview) -> str | None:
    """Name the preset that the data may well need instead."""
    if name in ("none", "expression") and overview.items_differ_by_level:
        return "genes"
    if name == "scaled" and _is_expression(overview):
        return "expression"
    if (
        name == "expression"
        and overview.n_features < _FEW_FEATURES
        and not overview.features_are_named_as_genes
        and not (overview.kind.counts and overview.kind.whole)
    ):
        return "scaled"
    if (
        name == "none"
        and overview.kind.looks_raw
        and overview.n_features > 3
        and overview.n_items > 100 * overview.n_features
    ):
        return "cytometry"
    if name == "proteomics" and not overview.has_protein_names:
        return "expression"
    return None


def recognise(overview: Overview) -> Recognition:
    """Name the first kind that fits. `doubt` is a warning, if another may well be right."""
    name, reason = next(
        (name, why) for name, preset in PRESETS.items() if (why := preset.recognised(overview))
    )
    sentence = f"Took the data for {PRESETS[name].means} (--preset {name}), because {reason}."
    rival = _rival(name, overview)
    doubt = rival and f"{sentence} If it holds {PRESETS[rival].means}, give --preset {rival}."
    return Recognition(name, sentence, doubt)
