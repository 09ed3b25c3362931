"""Tables of text, rendered as plain text, HTML and LaTeX. Cells are always text, never markup."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bracket or a star would be read as its argument
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def escape_html(text: str) -> str:
    # A dollar in an element of its own cannot pair with another into a notebook's mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals where they show at least two digits, else scientific; a dash for NaN."""
    if np.isnan(value):
        return "-"
    fixed = value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e6
    return f"{value:.{decimals}f}" if fixed else f"{value:.{decimals - 1}e}"


@dataclass(frozen=True)
class Table:
    """`labels` lists the columns that hold words, which align left."""

    title: str
    header: Sequence[str]  # empty for none
    rows: Sequence[Sequence[str]]
    labels: tuple[int, ...] = (0,)

    @property
    def lines(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.lines)]

    def as_text(self, widths: Sequence[int], total: int) -> str:
        widths = list(widths)
        if widths:
            widths[0] += total - sum(widths) - 2 * (len(widths) - 1)
        lines = [
            "  ".join(c.ljust(w) if j in self.labels else c.rjust(w) for j, (c, w) in enumerate(zip(line, widths)))
            for line in self.lines
        ]
        if self.header:
            lines.insert(1, "-" * total)
        return "\n".join([*filter(None, [self.title]), *(line.rstrip() for line in lines)])

    def as_html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left" if j in self.labels else "right" for j in range(len(cells))]
            style = "padding:0.15em 0.7em;white-space:pre-wrap;text-align"
            inner = "".join(f'<{tag} style="{style}:{s}">{escape_html(c)}</{tag}>' for c, s in zip(cells, sides))
            return f"<tr>{inner}</tr>"

        caption = '<caption style="caption-side:top;text-align:left;font-weight:bold;white-space:nowrap">'
        parts = [f"{caption}{escape_html(self.title)}</caption>"] if self.title else []
        parts += [f"<thead>{line(self.header, 'th')}</thead>"] if self.header else []
        body = "\n".join(line(row, "td") for row in self.rows)
        return f'<table class="simpletable" style="margin:0 0 1em 0">{"".join(parts)}<tbody>\n{body}\n</tbody></table>'

    def as_latex(self) -> str:
        """A tabular with the rules of the booktabs package."""
        count = max(len(self.widths), 1)
        lines = [" & ".join(map(escape_latex, line)) + r" \\" for line in self.lines]
        if self.header:
            lines.insert(1, r"\midrule")
        if self.title:
            lines.insert(0, rf"\multicolumn{{{count}}}{{l}}{{\textbf{{{escape_latex(self.title)}}}}} \\")
        sides = "".join("l" if j in self.labels else "r" for j in range(count))
        return "\n".join([rf"\begin{{tabular}}{{{sides}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])


class Report(Summary):
    """A statsmodels summary made of titled tables and notes."""

    def __init__(self, title: str, blocks: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self._title, self._blocks, self._notes = title, list(blocks), list(notes)
        self.tables = [
            SimpleTable([list(row) for row in b.rows], list(b.header) or None, title=b.title) for b in blocks if b.rows
        ]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self._notes += list(etext)

    def as_text(self) -> str:
        widths: dict[tuple[str, ...], list[int]] = {}  # tables under one header line up
        for block in self._blocks:
            known = widths.get(tuple(block.header), block.widths) if block.header else block.widths
            widths[tuple(block.header) or (str(id(block)),)] = list(map(max, known, block.widths))
        total = max(78, *(sum(own) + 2 * (len(own) - 1) for own in widths.values()))
        parts = [self._title.center(total).rstrip()]
        for block in self._blocks:
            parts += ["=" * total, block.as_text(widths[tuple(block.header) or (str(id(block)),)], total)]
        notes = (textwrap.fill(n, total, subsequent_indent="  ", break_on_hyphens=False) for n in self._notes)
        return "\n".join([*parts, "=" * total, *notes])

    def as_html(self) -> str:
        notes = (f'<p style="max-width:48em">{escape_html(note)}</p>' for note in self._notes)
        title = f"<p><strong>{escape_html(self._title)}</strong></p>"
        return "\n".join(["<div>", title, *(block.as_html() for block in self._blocks), *notes, "</div>"])

    def as_latex(self) -> str:
        tables = "\n\n\\medskip\n".join(block.as_latex() for block in self._blocks)
        title = f"\\textbf{{{escape_latex(self._title)}}}\n\n\\medskip\n"
        return "\n\n".join([f"\\begin{{center}}\n{title}{tables}\n\\end{{center}}", *map(escape_latex, self._notes)])

    def as_csv(self) -> str:
        text = io.StringIO()
        lines = [line for block in self._blocks for line in ([block.title], *block.lines)]
        csv.writer(text, lineterminator="\n").writerows([[self._title], *lines, *([n] for n in self._notes)])
        return text.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> str:
        return self.as_latex()
