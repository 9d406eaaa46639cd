"""What a cytometer's channels are, and the cofactor of the arcsinh that suits them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from gpucluster.preparation.detection import Overview
from gpucluster_backends.arrays import Anywhere, Host
from gpucluster_backends.errors import InputError

Cofactor: TypeAlias = float | Sequence[float] | Mapping[str, float]
"""One for all channels, one for each in their order, or some by name. The name "*" is all others."""
OTHERS = "*"

_MASS, _FLOW, _SPECTRAL = 5.0, 150.0, 6000.0
_FLOW_RANGE, _SPECTRAL_RANGE = 2.0**18, 2.0**22
"""The ranges of the instruments for which those cofactors are usual."""
_UNUSED_RANGE = 4096
"""A range this many times the bright values is that of the number format, and not of the detector."""

# The patterns see a name in lower case, with single spaces between its runs of letters and of digits.
_PULSE = r"(?: (?:\d|00|[ahw]|lin|log|int|peak|tof|area|height|width|hlin|hlog))*"
_OF_THE_INSTRUMENT = {
    "time": r"(?:.* )?time(?: ?(?:stamp|step|lsw|msw|\d+))?|tlsw|tmsw|hdr t",
    "scatter": (
        r"(?:.* )?(?:[uv]{0,2}[fsb]sc|(?:forward|side|fwd) ?scatter|light ?loss)(?: .*)?|"
        rf"[fs]s{_PULSE}"
    ),
    "instrument": (
        r"hdr .*|(?:event|cell) ?(?:length|number|num|count|id|index|info|no)|events?|index|"
        r"cent(?:er|re)|offset|(?:pulse )?width|residual|amplitude|trigger.*|file ?(?:num|no|id)\w*|"
        r"sort.*|drop.*|sample ?(?:id|no)|af(?: \d{1,2})?(?: [ahw])?|autofluor.*"
    ),
}
"""These hold for a detector, whatever its stain is called."""
_OF_THE_STAINING = {
    "beads or background": r"(?:.* )?(?:eq ?)?(?:bead|bckg|background|environ|blank|empty|unused)\w*(?: .*)?",
    "DNA": r"(?:.* )?(?:dna|intercalator|iridium|hoechst|draq 5)(?: .*)?",
    "viability": (
        r"(?:.* )?(?:viab\w*|live|dead|livedead|l d|ld|cis ?(?:platin\w*|pt)|zombie\w*|ghost|fv[sd]|"
        r"7 ?aad|dapi|sytox|propidium|to ?pro|draq 7|aqua|amine|vivid)(?: .*)?|pi(?: [ahw])?"
    ),
    "sample barcodes": r"(?:.* )?(?:(?:de)?barcod\w*|bc|mcb|mahalanobis)(?: .*)?",
}
_ISOTOPES = {
    "sample barcodes": r"pd (?:10[24568]|110)",
    "viability": r"pt 19[4568]|rh 103",
    "DNA": r"ir 19[13]",
    "beads or background": r"ce 14[02]|(?:ar|sr|sn|i|xe|cs|ba|os|pb) \d+",
}
"""What these are used for where a channel is named by nothing but its isotope."""
_ANTIGEN = re.compile(r"(?:^| )cd \d{1,3}\b(?! d[id])")


def _words(name: str) -> str:
    return " ".join(re.findall(r"[a-z]+|\d+", name.lower()))


def _matching_kind(patterns: dict[str, str], words: str) -> str | None:
    return next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, words)), None)


def _isotope(words: str) -> str:
    """Spell 102Pd, Pd102Di and 102Pd(Pd102)Dd alike. Any other name stays as it is."""
    parts = set(words.split()) - {"di", "dd"}
    return " ".join(sorted(parts, key=str.isdigit)) if len(parts) == 2 else words


def channel_kinds(names: Sequence[str], detectors: Sequence[str] = ()) -> list[str | None]:
    """Say for each channel what it measures, if that is no marker."""
    kinds = []
    for name, detector in zip(map(_words, names), map(_words, detectors or names), strict=True):
        kind = _matching_kind(_OF_THE_INSTRUMENT, detector) or _matching_kind(_OF_THE_INSTRUMENT, name)
        stained = _matching_kind(_OF_THE_STAINING, name) or _matching_kind(_ISOTOPES, _isotope(name))
        # An antibody may carry a dye that also serves for viability. Barcodes are often on CD45.
        is_antibody = (
            _ANTIGEN.search(name) and stained == "viability" and not re.search("live|dead|viab", name)
        )
        kinds.append(kind or (None if is_antibody else stained))
    return kinds


def _detectors_range(overview: Overview) -> float | None:
    """Return the range that most channels declare, unless the values show it to mean nothing."""
    if not overview.ranges:
        return None
    top, n_channels = Counter(overview.ranges).most_common(1)[0]
    fits = top / _UNUSED_RANGE < overview.kind.high < 2 * top
    return top if fits and 2 * n_channels > len(overview.ranges) else None


def usual_cofactor(overview: Overview) -> tuple[float, str]:
    """Return the cofactor for the instrument, and the reason for it."""
    kind = overview.kind
    if overview.instrument == "mass" or (
        overview.instrument is None and kind.high < 1e4 and kind.noise_floor < 10
    ):
        return _MASS, "mass cytometry"
    if overview.instrument == "spectral":
        return _SPECTRAL, "spectral flow cytometry"
    if (top := _detectors_range(overview)) is None:
        return (
            (_SPECTRAL, "spectral flow cytometry") if kind.high > _FLOW_RANGE else (_FLOW, "flow cytometry")
        )
    cofactor = _SPECTRAL if top > _SPECTRAL_RANGE / 2 else float(f"{_FLOW * top / _FLOW_RANGE:.2g}")
    return cofactor, f"flow cytometry with a range of {top:,.0f}"


def check_cofactor(cofactor: Any, preset: str, log: bool | str | None) -> None:
    if preset not in ("auto", "cytometry") or log is True:
        raise InputError(
            "cofactor is for the arcsinh of the preset cytometry. Leave out other presets, and log."
        )
    if isinstance(cofactor, Mapping):
        numbers = list(cofactor.values())
    else:
        numbers = list(cofactor) if np.ndim(cofactor) == 1 else [cofactor]
    if not numbers or not all(isinstance(own, Real) and 0 < float(own) < np.inf for own in numbers):
        raise InputError(
            "cofactor must be a number above 0, a list with one for each channel, or such numbers by "
            f"the channels' names, not {cofactor!r}."
        )


def cofactors_by_name(cofactor: Cofactor, names: Sequence[str], detectors: Sequence[str], used: Host) -> Host:
    """Return the given cofactor of each channel that is `used`; NaN where none is given."""
    if isinstance(cofactor, Mapping):
        found = np.full(len(names), float(cofactor.get(OTHERS, np.nan)))
        for name, value in cofactor.items():
            is_named = [name in pair for pair in zip(names, detectors or names, strict=True)]
            if name != OTHERS and not any(is_named):
                raise InputError(
                    f"cofactor names {name!r}, which is none of the channels: {', '.join(names)}."
                )
            found[is_named] = value
        return found[used]
    given = np.asarray(cofactor, float)
    if given.ndim == 0:
        return np.full(len(used), given)
    if len(given) not in (len(used), len(names)):
        markers = ", ".join(names[at] for at in used)
        raise InputError(
            f"cofactor lists {len(given)} numbers, but there are {len(used)} markers: {markers}."
        )
    return given if len(given) == len(used) else given[used]


def marker_channels(overview: Overview) -> tuple[Host, list[str]]:
    """Return the channels to cluster on, and a sentence on the others if there are any."""
    names = [stain or name for stain, name in zip_longest(overview.stains, overview.features)]
    kinds = channel_kinds(names, overview.detectors)
    if all(kinds) or not any(kinds):
        return np.arange(len(kinds)), []
    listed = ", ".join(name for name, kind in zip(overview.features, kinds, strict=True) if kind)
    reasons = ", ".join(dict.fromkeys(filter(None, kinds)))
    sentence = f"Set aside the channels that are no markers ({reasons}): {listed}. --columns chooses others."
    return np.flatnonzero([kind is None for kind in kinds]), [sentence]


def overview_of_channels(
    overview: Overview, used: Host, values: Anywhere, cofactor: Cofactor | None
) -> Overview:
    """Return the overview of the channels that are `used`, which have these `values`."""
    given = (
        None if cofactor is None else cofactors_by_name(cofactor, overview.features, overview.detectors, used)
    )
    return replace(
        overview if len(used) == len(overview.features) else Overview.of(values),
        features=[overview.features[at] for at in used],
        format_says=overview.instrument or "",
        ranges=[overview.ranges[at] for at in used] if overview.ranges else (),
        cofactors=given,
    )
