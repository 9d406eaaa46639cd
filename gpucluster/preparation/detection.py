"""What the format, the names and a sample of the values say about the kind of data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpucluster.preparation.value_scale import (
    LOGS_BELOW,
    ValueScale,
    dense_sample,
    detect_value_scale,
    n_strays,
)
from gpucluster_backends.arrays import Anywhere, Host, is_sparse

_METAL = r"(?:Y|Rh|Pd|Cd|In|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Ir|Pt|Bi)"
_MASS_TAG = re.compile(rf"(?<![A-Za-z0-9])(?:{_METAL}\W?[12]\d\dD[id]|[12]\d\d{_METAL}(?![a-z]))")
_FLOW_CHANNEL = re.compile(r"(?i)[FS]SC\b|(?:comp.)?(?:FITC|PE|APC|PerCP|BU?V\d{3}|Alexa|AF\d{3}|FL\d+)\b")
_MARKER = re.compile(
    r"(?i)(?<![a-z])(?:CD\d{1,3}|HLA.?(?:DR|ABC)|Ig[ADEGM]\b|CX?CR\d|TCR|Ki.?67|FoxP3|PD.?L?1)"
)
_GENE_HEADING = re.compile(
    r"(?i)(?:ensembl.?)?(?:genes?|probe(?:.?set)?s?|transcripts?|orf|proteins?)(?:.?(?:ids?|names?|symbols?))?|id_ref"
)
_GENE_ID = re.compile(
    r"ENS[A-Z]*[GT]\d{9}|\d+(?:_[a-z])?_at$|ILMN_\d|Y[A-P][LR]\d{3}[WC]|AT[1-5]G\d{5}|FBgn\d"
)
_GENE_FAMILY = re.compile(
    r"(?i)(?:RP[LS]\d|ZNF\d|SLC\d+A\d|COL\d+A\d|KRT\d|S100[AB]|C[CX]+L\d|CYP\d|MT-[ACN]|HLA-|TMEM\d)"
)
"""Symbols have no common form, but any long list of them holds some of the large families."""
_PROTEIN_ID = re.compile(
    r"(?:(?:sp|tr)\|)?(?:[OPQ]\d[A-Z0-9]{3}\d|[A-NR-Z]\d[A-Z][A-Z0-9]{2}\d(?:[A-Z][A-Z0-9]{2}\d)?)\b"
)
_PROTEIN_MEASURE = re.compile(
    r"(?i)(?:max)?lfq.?intensity|ibaq|reporter.intensity|intensity |.*PG\.Quantity|abundances?\b"
)
INSTRUMENTS = ("mass", "flow", "spectral")
_SEEN = 200
_DOUBLINGS = 3.0
"""Logs of abundances pass this. Shares and scaled pixels do not."""
_HEAVY_TAILS = 4.0
"""A kurtosis. A Gaussian has 3, and the ratios of two-colour arrays more than this."""
_DETECTED_FROM = 1000.0
"""A mass spectrometer reports nothing between 0 and about this."""


def _mostly(pattern: re.Pattern[str], names: Sequence[str]) -> bool:
    seen = names[:: max(1, len(names) // _SEEN)]
    return 2 * sum(pattern.match(name) is not None for name in seen) > len(seen)


@dataclass(frozen=True, eq=False)
class Overview:
    """What the kind of data is recognised from."""

    kind: ValueScale
    sample: Host
    """Some dense rows."""
    n_items: int
    is_sparse: bool
    items: Sequence[str] = ()
    features: Sequence[str] = ()
    heading: str = ""
    """What the file calls the items."""
    format_says: str = ""
    """It is "genes" where the features are the samples, and one of `INSTRUMENTS` for an FCS file."""
    detectors: Sequence[str] = ()
    """An FCS file's own names for the channels."""
    stains: Sequence[str] = ()
    """And for what they were stained with; empty where it does not say."""
    ranges: Sequence[float] = ()
    """The largest value that each of them can have."""
    cofactors: Host | None = None
    """The user's, for each channel; NaN where none was given."""

    @classmethod
    def of(cls, values: Anywhere) -> "Overview":
        return cls(detect_value_scale(values), dense_sample(values), values.shape[0], is_sparse(values))

    @property
    def n_features(self) -> int:
        return int(self.sample.shape[1])

    @property
    def instrument(self) -> str | None:
        if self.format_says in INSTRUMENTS:
            return self.format_says
        if sum(_MASS_TAG.search(name) is not None for name in self.features[:_SEEN]) > 2:
            return "mass"
        return (
            "flow"
            if sum(_FLOW_CHANNEL.match(name) is not None for name in self.features[:_SEEN]) > 1
            else None
        )

    @property
    def has_marker_names(self) -> bool:
        named = sum(_MARKER.search(name) is not None for name in self.features[:_SEEN])
        return self.n_features < _SEEN and named >= max(2, self.n_features / 3)

    @property
    def items_are_named_as_genes(self) -> bool:
        named = _GENE_HEADING.fullmatch(self.heading.strip()) is not None
        return named or _mostly(_GENE_ID, self.items) or _mostly(_PROTEIN_MEASURE, self.features)

    @property
    def features_are_named_as_genes(self) -> bool:
        in_families = sum(_GENE_FAMILY.match(name) is not None for name in self.features[: 10 * _SEEN])
        return in_families > 2 or _mostly(_GENE_ID, self.features)

    @property
    def has_protein_names(self) -> bool:
        measured = any(_mostly(_PROTEIN_MEASURE, names) for names in (self.items, self.features))
        return measured or _mostly(_PROTEIN_ID, self.features)

    @property
    def zeros_are_undetected(self) -> bool:
        return self.kind.has_zeros and not self.kind.noise_floor and self.kind.faintest > _DETECTED_FROM

    @cached_property
    def _filled(self) -> Host:
        """The sample with its gaps filled, and each feature's most extreme values drawn in to the next."""
        is_known = abs(self.sample) < 1e150
        known = np.where(is_known, self.sample, 0)
        filled = np.where(is_known, known, known.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1))
        if len(filled) < 10:
            return filled
        ordered, strays = np.sort(filled, axis=0), n_strays(len(filled))
        return filled.clip(ordered[strays], ordered[-1 - strays])

    @cached_property
    def items_differ_by_level(self) -> bool:
        """Whether the items lie far apart in all features at once, and the features alike, as genes do."""
        if self.kind.noise_floor or self.n_features < 3 or self.n_items < 10 * self.n_features:
            return False
        logs = np.log2(1 + self._filled.clip(0)) if self.kind.needs_log else self._filled
        return bool(logs.mean(axis=1).var() > max(2 / 3 * logs.var(), 10 * logs.mean(axis=0).var()))

    @cached_property
    def looks_logged(self) -> bool:
        """Whether the values are as logs of abundances are, or as log ratios.

        Abundances differ in level from gene to gene, over several doublings. Ratios lie around 0, with tails
        far heavier than those of an embedding's coordinates.
        """
        kind, values = self.kind, self._filled
        if kind.whole or kind.bounded or kind.high >= LOGS_BELOW:
            return False
        if not kind.signed:
            return kind.high > _DOUBLINGS and bool(values.mean(axis=0).var() > values.var() / 5)
        centred = values - values.mean(axis=0)
        kurtosis = np.mean(np.square(np.square(centred))) / max(centred.var() ** 2, 1e-300)
        return self.n_features > self.n_items and bool(kurtosis > _HEAVY_TAILS) and not self.is_embedding

    @cached_property
    def is_embedding(self) -> bool:
        """Whether the features are centred and fall in spread, as principal components do."""
        spreads = self._filled.std(axis=0)
        is_centred = (abs(self._filled.mean(axis=0)) <= spreads / 4).all()
        return bool(is_centred and (np.diff(spreads) < spreads[1:] / 10).all())

    @cached_property
    def range_of_scales(self) -> float:
        """The ratio of the widest feature's spread to a narrow one's; 1 for the axes of an embedding."""
        spreads = self._filled.std(axis=0)
        varying = self._filled[:, spreads > 0]
        spreads = spreads[spreads > 0]
        if len(spreads) < 3 or np.median(abs(varying.mean(axis=0)) / spreads) < 0.25:
            return 1.0
        return float(spreads.max() / np.quantile(spreads, 0.25))

    @property
    def has_signed_features(self) -> bool:
        """Whether some features are mostly negative, as no abundance is."""
        return bool(((self._filled < 0).mean(axis=0) > 0.4).mean() > 0.05)
