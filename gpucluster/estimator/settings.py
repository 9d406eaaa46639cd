"""Checks of estimator settings whose errors name the setting and what it takes."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import on_host


def one_of(name: str, value: object, choices: Sequence[object]) -> None:
    if not (isinstance(value, str | bool | np.bool_ | None) and value in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole(name: str, value: Any, least: int, most: float = math.inf, *, optional: bool = False) -> None:
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(
            f"{name} must be a whole number {span}{' or None' if optional else ''}, not {value!r}."
        )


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
        raise InputError(f"{name} must be a number {span}{' or None' if optional else ''}, not {value!r}.")


def threads(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be a whole number other than 0, or None, not {n_jobs!r}.")


def seed_of(random_state: Any) -> int:
    """Draw a seed as scikit-learn would: for None from NumPy's global generator, which its users seed."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or random_state is np.random:
        return int(np.random.randint(2**31))  # noqa: NPY002
    if not isinstance(random_state, np.random.RandomState):
        whole("random_state", random_state, 0, 2**32 - 1, optional=True)
        random_state = np.random.RandomState(random_state)
    return int(random_state.randint(2**31))


def per_item(name: str, values: Any, n_items: int) -> Any:
    """Return one non-negative number for each item, not all of them zero."""
    try:
        array = np.asarray(on_host(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold one number for each of the {n_items} items ({error}).") from error
    if array.shape != (n_items,):
        raise InputError(
            f"{name} must hold one number for each of the {n_items} items, not shape {array.shape}."
        )
    if not np.isfinite(array).all() or array.min() < 0:
        raise InputError(f"{name} must be finite and not negative.")
    if not array.any():
        raise InputError(f"{name} must contain at least one non-zero number: all are zero.")
    return array


def positive_per_item(name: str, values: Any, n_items: int) -> Any:
    array = per_item(name, values, n_items)
    if not array.all():
        raise InputError(f"{name} must be above zero, but entry {array.argmin()} is 0.")
    return array


def positive_numbers(name: str, values: Any) -> Any:
    """Return one number, or several, as an array."""
    try:
        array = np.atleast_1d(np.asarray(on_host(values), dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim > 1 or not len(array) or not (np.isfinite(array) & (array > 0)).all():
        raise InputError(f"{name} must be a list of numbers above zero, not {values!r}.")
    return array


def resolution(value: Any, n_clusters: int | None) -> None:
    number("resolution", value, 1e-3, 1e3, optional=True)
    if value is not None and n_clusters is not None:
        raise InputError("n_clusters fixes the number of clusters, so resolution must be None.")


def needs_default_rule(value: Any, is_default_rule: bool, which: str) -> None:
    if value is not None and not is_default_rule:
        raise InputError(
            f"resolution moves the default rule's answer, and these settings ask for another: {which}."
        )
