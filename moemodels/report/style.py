"""What all pictures have in common: their axes, their colours, and labels that stay text."""

from typing import Any

from moemodels.errors import import_optional

# The palette of Okabe and Ito (2008), its palest colours last. Grey stands in for black, which marks the mixture.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#D9C92B")
_LINES = ("-", "--", "-.", ":")
_MARKERS = ("o", "^", "s", "D", "v", "P", "X")
_HATCHES = ("", "///", "...", "xxx")

INK = "#1A1A1A"  # the whole mixture
MUTED = "#9A9A9A"  # data and guides that belong to no expert


def colour(z: int) -> str:
    """The colour of expert z. No more than eight are safe for colour-blind readers, so later ones repeat them.

    `line`, `marker` and `hatch` tell those apart.
    """
    return _PALETTE[z % len(_PALETTE)]


def line(z: int) -> dict[str, Any]:
    """The keywords of `plot` for expert z's curve."""
    return {"color": colour(z), "linestyle": _LINES[z // len(_PALETTE) % len(_LINES)]}


def marker(z: int) -> str:
    """With seven shapes and eight colours, the first 56 experts all differ, and neighbours differ in both."""
    return _MARKERS[z % len(_MARKERS)]


def hatch(z: int) -> str:
    return _HATCHES[z // len(_PALETTE) % len(_HATCHES)]


def text(label: Any) -> str:
    """A user's name as matplotlib must get it to print it unchanged, rather than as mathematics."""
    if import_optional("matplotlib", "plot").rcParams["text.usetex"]:
        from moemodels.report.tables import escape_latex

        return escape_latex(str(label))
    return str(label).replace("$", r"\$")


def new_figure(width: float = 6.4, height: float = 4.2) -> Any:
    pyplot = import_optional("matplotlib.pyplot", "plot")
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Any = None, width: float = 6.4, height: float = 4.2) -> tuple[Any, Any]:
    """The figure and the axes to draw on: the user's, or new ones."""
    if ax is None:
        ax = new_figure(width, height).add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, import_optional("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax.figure.figure, ax  # the second step leads out of a subfigure


def panels(count: int, columns: int = 2, width: float = 5.2, height: float = 3.6) -> tuple[Any, list[Any]]:
    """A new figure with a grid of `count` axes, each of the given size."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(width * columns, height * rows)
    grid = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in grid:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, grid


def legend(ax: Any, entries: list[tuple[Any, Any]], title: Any = None) -> None:
    """A legend of artists and their labels. A long one goes beside the axes, where it hides nothing."""
    if not entries:
        return
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(entries) > 5 else {"loc": "best"}
    box = ax.legend(
        [artist for artist, _ in entries],
        ["?"] * len(entries),
        title=None if title is None else text(title),
        fontsize="small",
        title_fontsize="small",
        ncols=-(-len(entries) // 14),
        framealpha=0.85,
        edgecolor="none",
        **place,
    )
    # Set afterwards, since matplotlib before 3.10 drops labels that start with an underscore.
    for drawn, (_, label) in zip(box.get_texts(), entries):
        drawn.set_text(text(label))
