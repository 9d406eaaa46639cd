"""Checks of estimator settings whose errors name the setting and what it takes."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def one_of(name: str, value: object, choices: Sequence[object]) -> None:
    if not (isinstance(value, str | bool | np.bool_ | None) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole(name: str, value: Any, least: int, most: float = math.inf, *, optional: bool = False) -> None:
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}{' or None' * optional}, not {value!r}.")


def number(name: str, value: Any, least: float, most: float = math.inf, *, optional: bool = False) -> None:
    if optional and value is None:
        return
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not least <= float(value) <= most
        or math.isinf(value)
    ):
        span = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be a number {span}{' or None' * optional}, not {value!r}.")


def per_item(name: str, values: Any, n_items: int) -> Any:
    """Return one non-negative number for each item, not all of them zero."""
    array = np.asarray(values, dtype=float)
    if array.shape != (n_items,):
        raise ValueError(
            f"{name} must hold one number for each of the {n_items} items, not shape {array.shape}."
        )
    if not np.isfinite(array).all() or array.min() < 0:
        raise ValueError(f"{name} must be finite and not negative.")
    if not array.any():
        raise ValueError(f"{name} must contain at least one non-zero number: all are zero.")
    return array


def positive_numbers(name: str, values: Any) -> Any:
    """Return one number, or several, as an array."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim > 1 or not len(array) or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be a list of numbers above zero, not {values!r}.")
    return array
