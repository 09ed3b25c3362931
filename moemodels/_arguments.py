"""Checks of scalar arguments, with errors that name the argument."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def one_of(value: Any, name: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def generator(rng: Any, default: int | None = 0) -> np.random.Generator:
    """A generator from a seed or a generator. With none, `default` seeds it, so estimates are repeatable."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    try:
        return np.random.default_rng(default if rng is None else rng)
    except (TypeError, ValueError) as error:
        raise ValueError(f"rng must be a non-negative integer or a numpy Generator, not {rng!r}.") from error


def listed(names: Iterable[Any], most: int = 6) -> str:
    """Quote a few items for a message."""
    items = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
