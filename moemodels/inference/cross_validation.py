"""Folds for cross-validation, and the log score of held-out rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from moemodels._arguments import whole_number
from moemodels._types import Array
from moemodels.design.rows import Rows
from moemodels.inference.refit import on_rows
from moemodels.inference.resampling import unit_codes, whole_weights
from moemodels.likelihood.kernel import Order
from moemodels.likelihood.sources import MemorySource

if TYPE_CHECKING:
    from moemodels.model import MixtureOfExperts
    from moemodels.results import MixtureOfExpertsResults

Fold = Callable[[], tuple["MixtureOfExperts", Rows]]  # builds the model of the training rows, and the other rows


def split(model: "MixtureOfExperts", folds: Any, clusters: Any, rng: np.random.Generator) -> list[Fold]:
    """`folds` is a count, or the user's fold of each row. Random folds keep groups and `clusters` whole."""
    rows = model._source.rows
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    if isinstance(folds, Number):
        count = whole_number(folds, "folds", 2)
        if rows.weights is not None and rows.groups is None and clusters is None:
            # The copies of a row are separate observations, so they go to the folds one by one.
            held = rng.multinomial(whole_weights(rows, "Cross-validation"), np.full(count, 1 / count)).T
            return [partial(_fold, model, weights - own, own) for own in held if own.any()]
        codes = (
            np.arange(rows.n_units) if clusters is None else unit_codes(model._source, clusters, "cov_kwds['groups']")
        )
        if count > codes.max() + 1:
            raise ValueError(f"folds={count} is more than the {codes.max() + 1} rows or groups. Lower it.")
        of_unit = rng.permutation(codes.max() + 1)[codes] % count
    else:
        of_unit = unit_codes(model._source, folds, "folds")
        if not of_unit.any():
            raise ValueError("folds must define at least 2 folds.")
    of_row = of_unit if rows.groups is None else of_unit[rows.groups]

    def fold(number: int) -> tuple["MixtureOfExperts", Rows]:
        return _fold(model, weights * (of_row != number), weights * (of_row == number))

    return [partial(fold, number) for number in range(of_row.max() + 1)]


def _fold(model: "MixtureOfExperts", kept: Array, held: Array) -> tuple["MixtureOfExperts", Rows]:
    rows, design = model._source.rows, model._design

    def counted(weights: Array) -> Rows:
        part = rows.take(np.flatnonzero(weights))
        return part if rows.weights is None else replace(part, weights=weights[weights > 0].astype(float))

    try:
        source = MemorySource.of(counted(kept), design.columns, design.coding, model._structure.gate.joint)
        return model._variant(source=source), counted(held)
    except ValueError as error:
        raise ValueError(
            f"The model cannot be fitted without one of the folds. Merge rare levels, or change folds. There: {error}"
        ) from error


def held_out_loglike(res: "MixtureOfExpertsResults", rows: Rows) -> float:
    objective = on_rows(res.model._in_memory(), rows)
    value = float(objective.likelihood(res.model._theta(res.params), Order.VALUE).value[0])
    return -np.inf if np.isnan(value) else value
