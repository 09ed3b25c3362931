"""The criterion against the number of experts."""

from typing import Any

import numpy as np

from moemodels.report import style


def plot_selection(selection: Any, ax: Any = None) -> Any:
    """The chosen fit gets a filled marker. Candidates without a finite criterion are marked on the axis."""
    figure, ax = style.axes(ax)
    column = selection.table[selection.criterion]
    sizes, values = column.index.to_numpy(), column.to_numpy(dtype=float, na_value=np.nan)
    missing = ~np.isfinite(values)
    ax.plot(sizes, np.where(missing, np.nan, values), "o-", color=style.INK, markerfacecolor="white", linewidth=1.2)
    chosen = selection.n_experts
    (dot,) = ax.plot([chosen], [column[chosen]], "o", color=style.INK, markersize=9)
    entries = [(dot, f"chosen: {chosen}")]
    if missing.any():
        low = np.full(missing.sum(), 0.03)
        (crosses,) = ax.plot(sizes[missing], low, "x", color=style.MUTED, transform=ax.get_xaxis_transform())
        entries.append((crosses, "not fitted"))
    name = selection.criterion
    ax.set_xticks(sizes[:: -(-len(sizes) // 20)])
    ax.set_xlabel("number of experts")
    ax.set_ylabel(f"{name.upper() if len(name) <= 3 else name.replace('_', ' ')} (lower is better)")
    style.legend(ax, entries)
    return figure
