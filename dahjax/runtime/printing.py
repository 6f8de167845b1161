"""Results as text for a terminal, and as HTML for a notebook."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

_WIDTH = 100


def number(value: float) -> str:
    """Three decimals, or three digits where those would hide a coefficient."""
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e6 else f"{value:.3g}"


def p_text(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


@dataclass(frozen=True)
class Grid:
    """Cells of several lines under headings of several lines. The first column names the rows."""

    headings: Sequence[Sequence[str]]
    rows: Sequence[Sequence[Sequence[str]]]

    def text(self) -> str:
        """In panels, where the columns are too many for a terminal."""
        table = [self.headings, *self.rows]
        widths = [max(len(line) for cell in column for line in cell) for column in zip(*table, strict=True)]
        panels = [[0]]
        for column in range(1, len(widths)):
            if len(panels[-1]) > 1 and sum(widths[each] + 2 for each in panels[-1]) + widths[column] > _WIDTH:
                panels.append([0])
            panels[-1].append(column)
        return "\n\n".join("\n".join(_panel(table, panel, widths)) for panel in panels)

    def html(self) -> str:
        def row(cells: Sequence[Sequence[str]], tag: str) -> str:
            first, *others = ("<br>".join(map(escape, cell)) for cell in cells)
            others = [f'<{tag} style="text-align:right;vertical-align:top">{cell}</{tag}>' for cell in others]
            return f'<tr><th style="text-align:left;vertical-align:top">{first}</th>{"".join(others)}</tr>'

        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table><thead>{row(self.headings, 'th')}</thead><tbody>{body}</tbody></table>"


Block = str | pd.DataFrame | Grid


def _panel(table: Sequence[Sequence[Sequence[str]]], columns: list[int], widths: list[int]) -> Iterator[str]:
    for position, row in enumerate(table):
        if not any(row[column] for column in columns[1:]):
            continue
        for depth in range(max(len(row[column]) for column in columns)):
            lines = ["".join(row[column][depth : depth + 1]).rjust(widths[column]) for column in columns]
            yield "  ".join([lines[0].strip().ljust(widths[0]), *lines[1:]]).rstrip()
        if position == 0:
            yield "-" * (sum(widths[column] + 2 for column in columns) - 2)


class Printable:
    """A result that shows its `_blocks`, each a sentence, a DataFrame or a Grid."""

    def _blocks(self) -> Sequence[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        pieces = [
            textwrap.fill(block, _WIDTH, subsequent_indent="  ")
            if isinstance(block, str)
            else f"\n{block.text() if isinstance(block, Grid) else block.to_string(**_style(block))}\n"
            for block in self._blocks()
        ]
        return "\n".join(pieces).replace("\n\n\n", "\n\n").strip("\n")

    def _repr_html_(self) -> str:
        def html(block: Block) -> str:
            if isinstance(block, str):
                return f"<p>{escape(block)}</p>"
            return block.html() if isinstance(block, Grid) else block.to_html(**_style(block))

        # Without these classes a notebook reads the dollar signs in a label as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(html, self._blocks()))}</div>'


def _style(table: pd.DataFrame) -> dict[str, Any]:
    formatters = {"p_value": p_text} if "p_value" in table else None
    return {"index": False, "na_rep": "", "float_format": number, "formatters": formatters}
