"""The fits along a range of penalties."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from moemodels._arguments import one_of
from moemodels._saveable import Saveable
from moemodels.errors import import_optional
from moemodels.report import style

_MOST_LABELS = 15


@dataclass(repr=False)
class RegularizationPath(Saveable, saved_as="regularization_path"):
    """The fits among which `fit_regularized` chose. Where an expert collapsed, a row is missing values.

    Attributes
    ----------
    table : DataFrame
        For each alpha: the number of slopes chosen, the degrees of freedom, `llf` and the criteria.
    params : DataFrame
        The parameters at each alpha.
    alpha : float
        The chosen penalty.
    criterion : str
        The column of `table` that decided.
    spreads : Series
        The standard deviation of the column of each penalised slope.
    """

    table: pd.DataFrame
    params: pd.DataFrame
    alpha: float
    criterion: str
    spreads: pd.Series

    def __repr__(self) -> str:
        return f"{self.table.to_string(max_rows=60)}\nChosen by {self.criterion}: alpha = {self.alpha:.4g}"

    def plot(self, which: str = "coefficients", *, ax: Any = None) -> Any:
        """Draw against alpha, and return the figure. This needs matplotlib.

        Parameters
        ----------
        which : {"coefficients", "criterion"}
            Each slope times its column's standard deviation, in its expert's colour; or the criterion.
        """
        one_of(which, "which", ("coefficients", "criterion"))
        figure, ax = style.axes(ax, 7.2, 4.6)
        if which == "coefficients":
            entries = self._draw_coefficients(ax)
        else:
            ax.plot(self.table[self.criterion], "o-", color=style.INK, markersize=3, linewidth=1)
            ax.set_ylabel(f"{self.criterion.upper()} (lower is better)")
            entries = []
        chosen = ax.axvline(self.alpha, color=style.MUTED, linestyle="--", linewidth=1)
        positive = self.table.index[self.table.index > 0]
        if len(positive) == len(self.table):
            ax.set_xscale("log")
            _plain_ticks(ax.xaxis, np.log10(positive.max() / positive.min()))
        elif len(positive):
            ax.set_xscale("symlog", linthresh=positive.min())
        ax.set_xlabel("alpha")
        style.legend(ax, [*entries, (chosen, f"chosen by {self.criterion}")], outside=which == "coefficients")
        return figure

    def _draw_coefficients(self, ax: Any) -> list[tuple[Any, str]]:
        curves = (self.params[self.spreads.index] * self.spreads).dropna(how="all")
        chosen, entries = curves.loc[self.alpha], {}
        ax.axhline(0, color=style.MUTED, linewidth=0.8)
        for name in curves.columns[(curves != 0).any()]:
            owner = name.partition(":")[0]
            part = owner.replace("expert", "expert ") if owner.startswith("expert") else owner.rstrip("0123456789.")
            emphasis = {"linewidth": 1.5, "zorder": 3} if chosen[name] else {"linewidth": 0.7, "alpha": 0.45}
            (line,) = ax.plot(curves[name].reindex(self.params.index), **_look(owner), **emphasis)
            if chosen[name] or part not in entries:
                entries[part] = line
        self._name_curves(ax, chosen[chosen != 0])
        ax.set_ylabel("slope \N{MULTIPLICATION SIGN} standard deviation of its column")
        return [(entries[part], part) for part in sorted(entries)]

    def _name_curves(self, ax: Any, chosen: pd.Series) -> None:
        """Names beside the chosen penalty, moved apart where they would overlap."""
        shown = chosen[chosen.abs().nlargest(_MOST_LABELS).index].sort_values()
        steps = np.arange(len(shown)) * np.ptp(ax.get_ylim()) / 32
        wanted = shown.to_numpy() - steps
        heights = (np.maximum.accumulate(wanted) + np.minimum.accumulate(wanted[::-1])[::-1]) / 2 + steps
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.4}
        for name, height in zip(shown.index, heights):
            owner, _, term = name.partition(":")
            place = {"xytext": (4, 0), "textcoords": "offset points", "va": "center", "annotation_clip": False}
            colour = _look(owner)["color"]
            ax.annotate(style.text(term), (self.alpha, height), color=colour, fontsize="x-small", bbox=backing, **place)


def _plain_ticks(axis: Any, decades: float) -> None:
    """matplotlib's own labels collide on a log axis that spans little."""
    ticker = import_optional("matplotlib.ticker", "plot")
    steps = (1,) if decades > 3 else (1, 2, 5) if decades > 1.2 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _look(owner: str) -> dict[str, Any]:
    if owner.startswith("expert"):
        return style.line(int(owner.removeprefix("expert")))
    return {"color": style.INK, "linestyle": ":" if owner.startswith("gate") else "-"}
