"""Tables that read well both in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from textwrap import wrap

WIDTH = 110
#: Colours are inherited and the rules translucent, which suits light and dark themes alike.
CELL = "padding:3px 16px 3px 0;vertical-align:baseline;border-bottom:1px solid rgba(128,128,128,.35)"


@dataclass(frozen=True)
class Grid:
    """A table of plain text. Without a header, its first column names the rows."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    #: The columns that are set flush right, and those that are set as code.
    numbers: Collection[int] = ()
    code: Collection[int] = ()

    def text(self) -> str:
        rows = [[_printable(cell) for cell in row] for row in [self.header, *self.rows] if row]
        widths = [max(1, *map(len, column)) for column in zip(*rows)]
        while sum(widths) + 2 * (len(widths) - 1) > WIDTH:
            widths[widths.index(max(widths))] -= 1
        if self.header:
            rows.insert(1, ["-" * width for width in widths])
        lines = []
        for row in rows:
            wrapped = (wrap(cell, width, break_on_hyphens=False) for cell, width in zip(row, widths))
            for cells in zip_longest(*wrapped, fillvalue=""):
                padded = (f"{cell:{'>' if k in self.numbers else '<'}{widths[k]}}" for k, cell in enumerate(cells))
                lines.append("  ".join(padded).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        head = [[self._cell(k, cell, True) for k, cell in enumerate(self.header)]] if self.header else []
        body = [[self._cell(k, cell, not (k or self.header)) for k, cell in enumerate(row)] for row in self.rows]
        rows = "".join(f'<tr style="background:none">{"".join(cells)}</tr>' for cells in head + body)
        return f'<table style="border-collapse:collapse;table-layout:auto;margin:0 0 1em;color:inherit">{rows}</table>'

    def _cell(self, column: int, text: str, heading: bool) -> str:
        style = f"{CELL};text-align:{'right' if column in self.numbers else 'left'}"
        if column in self.code and not heading:
            style += ";font-family:ui-monospace,monospace;overflow-wrap:anywhere"
        elif len(text) < 16:
            style += ";white-space:nowrap"
        tag = "th" if heading else "td"
        return f'<{tag} style="{style}">{escape(_printable(text))}</{tag}>'


class Page(ABC):
    @abstractmethod
    def _grids(self) -> Sequence[Grid]: ...

    def __repr__(self) -> str:
        return "\n\n".join(grid.text() for grid in self._grids() if grid.rows)

    def _repr_html_(self) -> str:
        """The classes keep Jupyter from reading dollar signs as mathematics."""
        tables = "".join(grid.html() for grid in self._grids() if grid.rows)
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:62em">{tables}</div>'


def with_rest(rows: Sequence[tuple[str, ...]], total: int, column: int = 0) -> list[tuple[str, ...]]:
    """The first rows of a total, and one that counts the rest in this column."""
    rest = f"... and {total - len(rows):,} more"
    return [*rows, tuple(rest * (k == column) for k in range(len(rows[0])))] if total > len(rows) else [*rows]


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
