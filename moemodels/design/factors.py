"""patsy factors that check what they evaluate to."""

import ast
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import patsy

from moemodels._arguments import listed
from moemodels.design.frames import plain, refuse_numbers_as_text
from moemodels.design.rows import MAX_PARAMETERS
from moemodels.errors import warn


def variables_in(code: str) -> list[str]:
    """The names that an expression reads, those in Q("...") included; functions that it calls are left out."""
    nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    names = [node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            names.append(str(call.args[0].value))
    return list(dict.fromkeys(names))


def as_categorical(values: Any, name: str, levels: tuple[Any, ...] | None) -> pd.Categorical:
    """Values coded by the given levels or, with none given, by those that occur."""
    if getattr(values, "dtype", None) == np.dtype(np.longdouble):  # from standardize(); pandas cannot hash it
        values = values.astype(float)
    try:
        coded = pd.Categorical(values).remove_unused_categories()
    except TypeError as error:
        raise ValueError(f"The values of {name!r} cannot serve as categories: {error}.") from error
    if (coded.codes < 0).any():
        raise ValueError(f"{name!r} is undefined in some complete rows. Correct the transform, or drop them.")
    if levels is None:
        if len(coded.categories) > MAX_PARAMETERS:
            raise ValueError(
                f"{name!r} has {len(coded.categories)} levels, past the limit of {MAX_PARAMETERS} parameters. "
                "Merge levels, or convert it to numbers."
            )
        _warn_of_look_alikes(coded.categories, name)
        return coded
    position = {level: code for code, level in enumerate(levels)}
    unseen = [level for level in coded.categories if level not in position]
    if unseen:
        raise ValueError(
            f"{name!r} has the unseen level {listed(unseen)}; the model knows {listed(levels)}. "
            "Recode or drop those rows, or refit with them."
        )
    recoded = np.array([position[level] for level in coded.categories], dtype=int)[coded.codes]
    return pd.Categorical.from_codes(recoded, pd.Index(list(levels), dtype=object, tupleize_cols=False))


def _warn_of_look_alikes(levels: pd.Index, name: str) -> None:
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        printed = " ".join(unicodedata.normalize("NFKC", level).replace("\u200b", "").split())
        if seen.setdefault(printed, level) != level:
            warn(
                f"{name!r} has the levels {seen[printed]!a} and {level!a}, which differ only in spaces or encoding "
                "but count as two. If they are one, clean the column, for instance with .str.strip()."
            )


class Factor(patsy.EvalFactor):
    """A factor whose categorical values reach patsy already coded, which is checked and far faster.

    `kind` is None while the design is being learned, then "numerical" or "categorical". Responses are `raw`:
    their values are left as they are.
    """

    def __init__(self, code: str, label: str | None = None, raw: bool = False) -> None:
        super().__init__(code)
        self.label = label or self.code
        self.raw = raw
        self.kind: str | None = None
        self.levels: tuple[Any, ...] | None = None

    def name(self) -> str:
        return self.label

    def values(self, state: dict[str, Any], data: Any) -> Any:
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported later, by column
                return super().eval(state, data)
        except patsy.PatsyError as error:
            if "outermost knots" in error.message:
                raise ValueError(
                    f"Some rows lie outside the range on which {self.label!r} was fitted. Drop them, or refit with "
                    "wider lower_bound= and upper_bound= in the spline."
                ) from error
            raise patsy.PatsyError(f"in {self.label}: {error.message}") from error

    def eval(self, state: dict[str, Any], data: Any) -> Any:
        if self.raw:
            return np.zeros(len(data))
        value = self.values(state, data)
        if hasattr(value, "contrast"):  # what C() returns
            levels = self.levels if value.levels is None else tuple(value.levels)
            return patsy.builtins.C(as_categorical(value.data, self.label, levels), value.contrast)
        if np.ndim(value) != 1:
            return value
        column = plain(pd.Series(value, name=self.label))
        if column.dtype.kind in "mM":
            raise ValueError(f"{self.label!r} holds dates or durations. Convert them to numbers, such as days.")
        if self.kind is None and column.dtype == object:
            refuse_numbers_as_text(column, self.label)
        is_number = column.dtype.kind in "iuf"
        if self.kind == "numerical" and not is_number:
            raise ValueError(f"{self.label!r} was numeric in the fit, but now holds {listed(column.unique(), 3)}.")
        if is_number and self.kind != "categorical":
            return column.to_numpy(dtype=float)
        return as_categorical(column, self.label, self.levels)
