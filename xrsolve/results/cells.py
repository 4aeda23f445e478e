"""What all tables for the terminal are made of."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, JustifyMethod, RenderableType, RenderResult
from rich.table import Table
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.units import MICRO

GAP = 3  # characters between two columns
NARROWEST_WORDS = 24  # a longer cell may be wrapped
MOST_ROWS = 16  # of a table that would grow with the number of molecules


@dataclass(frozen=True)
class _Columns:
    """Where these are wider than the terminal, they go into several tables that each repeat the first."""

    columns: list[list[str]]  # with their headers
    worded: int

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        widths = [max(map(cell_len, own)) for own in self.columns]
        groups = [[0]]
        for k, width in enumerate(widths[1:], 1):
            least = min(width, NARROWEST_WORDS) if k == self.worded else width
            if len(groups[-1]) > 1 and sum(widths[j] + GAP for j in groups[-1]) + least > options.max_width:
                groups.append([0])
            groups[-1] += [k] if width else []
        for group in filter(lambda own: len(own) > 1, groups):
            table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
            for k in group:
                justify: JustifyMethod = "left" if k in (0, self.worded) else "right"
                table.add_column(
                    Text(self.columns[k][0]),
                    justify=justify,
                    overflow="fold",
                    no_wrap=k != self.worded and widths[k] <= NARROWEST_WORDS,
                )
            for row in zip(*(self.columns[k][1:] for k in group)):
                table.add_row(*map(Text, row))
            yield from [""] * (group is not groups[0]) + [table]


def plain_table(headers: Iterable[str], rows: Iterable[Iterable[str]], worded: int = 0) -> RenderableType:
    """The first column and column `worded` are aligned left. Cells are Text, so no bracket is read as markup."""
    return _Columns([list(map(printable, own)) for own in zip_longest(headers, *rows, fillvalue="")], worded)


def counted_rows(rows: Iterable[tuple[str, ...]]) -> list[list[str]]:
    """Equal rows once, with their number after the first cell, and no more than a screenful."""
    counts = Counter(rows)
    cells = [[name + (f" ({count}×)" if count > 1 else ""), *rest] for (name, *rest), count in counts.items()]
    return cells[:MOST_ROWS] + [[f"and {len(cells) - MOST_ROWS} more"]] * (len(cells) > MOST_ROWS)


def by_charge(counts: dict[Any, int]) -> str:
    return "  ".join(f"{int(charge):+d}: {count}".replace("+0", "0") for charge, count in counts.items())


def micro(energy: float | None, digits: int = 3) -> str:
    return "" if energy is None else f"{energy * MICRO:.{digits}f}"
