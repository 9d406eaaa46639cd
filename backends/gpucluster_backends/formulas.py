"""Formulas for distances and rates that the backends and the methods share, on either kind of array."""

from gpucluster_backends.arrays import Anywhere, Device, namespace, squared_lengths

PRODUCT_SPAN = 1024
"""Features in one float32 product. The bound on its error grows with their number."""


def from_squares(squares: Device, *, halved_squares: bool) -> Device:
    """Turn squared distances, in place, into distances or into half their squares."""
    if halved_squares:
        squares *= 0.5
        return squares
    return namespace(squares).sqrt(squares, out=squares)


def diffusion_rate(distances: Anywhere, variance: float, highest: float) -> Anywhere:
    """Return the rate of the macrostate papers (2009: equation 10), cut off at `highest`."""
    xp = namespace(distances)
    squared = xp.maximum(distances * distances, 1e-30 * variance)
    return xp.minimum(xp.exp(squared / (-2 * variance)) / squared, highest)


def single_products(left: Device, right: Device) -> Device:
    """Return left @ right.T in float32, summed span by span, which keeps its rounding small."""
    products = left[:, :PRODUCT_SPAN] @ right[:, :PRODUCT_SPAN].T
    for start in range(PRODUCT_SPAN, left.shape[1], PRODUCT_SPAN):
        products += left[:, start : start + PRODUCT_SPAN] @ right[:, start : start + PRODUCT_SPAN].T
    return products


def single_norms(rows: Device) -> Device:
    """Return the squared lengths of float32 rows, summed likewise."""
    norms = squared_lengths(rows[:, :PRODUCT_SPAN])
    for start in range(PRODUCT_SPAN, rows.shape[1], PRODUCT_SPAN):
        norms += squared_lengths(rows[:, start : start + PRODUCT_SPAN])
    return norms


def roundings_in_products(n_features: int) -> int:
    """Count the most roundings that a term goes through in those two."""
    return min(n_features, PRODUCT_SPAN) + (n_features - 1) // PRODUCT_SPAN
