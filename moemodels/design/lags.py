"""`lag(variable, k)` in formulas: earlier values, looked up by time and never across a gap or a group."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from moemodels._types import Array


@dataclass(frozen=True)
class Lag:
    variable: str
    steps: int

    @property
    def column(self) -> str:
        """The name under which the lagged values join the data."""
        return f"lag({self.variable}, {self.steps})"


class _LagsAsColumns(ast.NodeTransformer):
    def __init__(self) -> None:
        self.lags: list[Lag] = []

    def visit_Call(self, node: ast.Call) -> Any:
        if getattr(node.func, "id", "") != "lag":
            return self.generic_visit(node)
        variable, *rest = [*node.args, *(keyword.value for keyword in node.keywords if keyword.arg == "k")] or [node]
        if isinstance(variable, ast.Call) and getattr(variable.func, "id", "") == "Q" and variable.args:
            name = getattr(variable.args[0], "value", None)
        else:
            name = getattr(variable, "id", None)
        steps = getattr(rest[0], "value", None) if rest else 1
        well_formed = len(rest) + 1 == len(node.args) + len(node.keywords) <= 2
        if not (well_formed and isinstance(name, str) and type(steps) is int and steps > 0):
            raise ValueError(
                f"{ast.unparse(node)} is not a valid lag. Write lag(column, k) with a whole number k >= 1, "
                "and put any transform outside, as in np.log(lag(y, 1))."
            )
        self.lags.append(Lag(name, steps))
        return ast.parse(f"Q({self.lags[-1].column!r})", mode="eval").body


def extract_lags(code: str) -> tuple[str, list[Lag]]:
    """Code that reads each lag from a column of its own, and those lags."""
    rewriter = _LagsAsColumns()
    tree = rewriter.visit(ast.parse(code.strip(), mode="eval"))
    return (ast.unparse(tree) if rewriter.lags else code), rewriter.lags


@dataclass(frozen=True)
class Clock:
    """The length of one period: a number for a whole-number or period index, else a pandas frequency."""

    step: int | str

    @classmethod
    def learn(cls, index: pd.Index, groups: Array) -> "Clock":
        times = time_level(index)
        if isinstance(times, pd.DatetimeIndex):
            return cls(_frequency(times.dropna().unique().sort_values(), times.freqstr))
        if isinstance(times, pd.PeriodIndex):
            return cls(times.freq.n)
        order = np.argsort(groups, kind="stable")
        gaps = np.diff(_whole_times(times)[order])[np.diff(groups[order]) == 0]
        return cls(max(1, int(np.gcd.reduce(gaps))) if len(gaps) else 1)

    def ticks(self, index: pd.Index) -> Array:
        """Times as whole numbers, in which a period is `stride` long."""
        times = time_level(index)
        if times.hasnans:
            raise ValueError("lag() needs a time in every row, but the index has missing values. Drop those rows.")
        if isinstance(self.step, int):
            return times.asi8 if isinstance(times, pd.PeriodIndex) else _whole_times(times)
        if not isinstance(times, pd.DatetimeIndex):
            raise ValueError("The model was fitted on a date index, so lag() needs one in new data too.")
        ticks = _positions_on_grid(times, self.step)
        if (ticks < 0).any():
            raise ValueError(f"The date {times[ticks < 0][0]} is off the series' frequency, {self.step!r}.")
        return ticks

    @property
    def stride(self) -> int:
        return self.step if isinstance(self.step, int) else 1

    def following(self, last: Any, steps: int) -> pd.Index:
        """The times of the periods after `last`."""
        if isinstance(self.step, str):
            return pd.date_range(last, periods=steps + 1, freq=self.step)[1:]
        if isinstance(last, pd.Period):
            return pd.period_range(last, periods=steps + 1)[1:]
        return pd.Index(int(last) + self.step * np.arange(1, steps + 1))


def time_level(index: pd.Index) -> pd.Index:
    return index.get_level_values(-1) if isinstance(index, pd.MultiIndex) else index


def _whole_times(times: pd.Index) -> Array:
    if times.dtype.kind not in "iuf" or (np.asarray(times, dtype=float) % 1 != 0).any():
        raise ValueError(
            "lag() takes time from the data's index, which must hold dates, periods or whole numbers. "
            "Use set_index on the time column, or reset_index if the rows are consecutive."
        )
    return np.asarray(times, dtype=np.int64)


def _positions_on_grid(times: pd.DatetimeIndex, frequency: str) -> Array:
    return pd.date_range(times.min(), times.max(), freq=frequency).get_indexer(times)


def _frequency(times: pd.DatetimeIndex, declared: str | None) -> str:
    """The coarsest frequency that holds every date, gaps allowed."""
    if declared:
        return declared
    if len(times) > 2:
        # Short stretches are read too, since one gap defeats pandas on the whole series.
        windows = [times, *(times[i : i + 3] for i in range(min(len(times) - 2, 200)))]
        shortest = pd.tseries.frequencies.to_offset((times[1:] - times[:-1]).min()).freqstr
        guesses = dict.fromkeys([*filter(None, map(pd.infer_freq, windows)), "B", shortest])
        spans = {}
        for guess in guesses:
            ticks = _positions_on_grid(times, guess)
            if (ticks >= 0).all():
                spans[guess] = ticks[-1]
        if spans and min(spans.values()) < 2 * len(times):
            return min(spans, key=spans.__getitem__)
    raise ValueError(
        "lag() cannot tell the frequency of the date index. Set one with data.asfreq(...) or "
        "data.to_period(...), or call reset_index if each row follows the one before."
    )


def lagged_columns(frame: pd.DataFrame, lags: list[Lag], clock: Clock, groups: Array) -> dict[str, pd.Series]:
    """Each lag's values, missing where the data has no row at that earlier time."""
    ticks, order = clock.ticks(frame.index), np.argsort(groups, kind="stable")
    known = groups[order][1:] >= 0
    backwards = (np.diff(ticks[order]) <= 0) & (np.diff(groups[order]) == 0) & known
    if backwards.any():
        raise ValueError(
            f"lag() needs a time index that is sorted and has no repeats (within each group), but "
            f"{frame.index[order[1:][backwards][0]]!r} is out of order. Call data.sort_index(), and pass "
            "groups= if the data holds several series."
        )
    rows = pd.Series(np.arange(len(frame)), pd.MultiIndex.from_arrays([groups, ticks]))[groups >= 0]
    columns = {}
    for lag in lags:
        earlier = pd.MultiIndex.from_arrays([groups, ticks - lag.steps * clock.stride])
        source = rows.reindex(earlier, fill_value=-1).to_numpy()
        values = frame[lag.variable].reset_index(drop=True).reindex(source)
        columns[lag.column] = values.set_axis(frame.index).rename(lag.column)
    return columns
