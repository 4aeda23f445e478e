"""The building blocks of the terminal's output: a table that fits the screen, and the text of common cells."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group, JustifyMethod, RenderableType, RenderResult
from rich.table import Table
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.units import MICRO

Columns = dict[str, list[str]]  # a table's cells from top to bottom, by the header of their column

GAP = 3  # characters that Rich puts between two columns
NARROWEST_WORDS = 24  # characters; only a longer cell may be wrapped, so that no number ever is
MOST_ROWS = 16  # of a table that would grow with the number of molecules: with its headings, about one screen


@dataclass(frozen=True)
class _FittedTable:
    """A table that, where it is wider than the terminal, comes in parts that each repeat the first column."""

    columns: list[list[str]]  # each begins with its header
    worded: int  # the number of the column that holds words, which may be wrapped

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        widths = [max(map(cell_len, column)) for column in self.columns]
        for number, part in enumerate(self._parts(widths, options.max_width)):
            if number:
                yield ""
            yield self._table(part, widths)

    def _parts(self, widths: list[int], terminal_width: int) -> list[list[int]]:
        """The numbers of the columns in each part. A column with neither header nor cells is left out."""
        parts = [[0]]
        for k, width in enumerate(widths[1:], 1):
            needed = min(width, NARROWEST_WORDS) if k == self.worded else width
            taken = sum(widths[j] + GAP for j in parts[-1])
            if len(parts[-1]) > 1 and taken + needed > terminal_width:
                parts.append([0])
            if width:
                parts[-1].append(k)
        return [part for part in parts if len(part) > 1]

    def _table(self, part: list[int], widths: list[int]) -> Table:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for k in part:
            justify: JustifyMethod = "left" if k in (0, self.worded) else "right"
            may_wrap = k == self.worded or widths[k] > NARROWEST_WORDS
            table.add_column(Text(self.columns[k][0]), justify=justify, overflow="fold", no_wrap=not may_wrap)
        for row in zip(*(self.columns[k][1:] for k in part)):
            table.add_row(*map(Text, row))
        return table


def plain_table(headers: Iterable[str], rows: Iterable[Iterable[str]], worded: int = 0) -> RenderableType:
    """A table whose first column and column number `worded` are aligned left, and all others right.

    Short rows are filled up with empty cells. No bracket in a cell is read as Rich's markup.
    """
    columns = zip_longest(headers, *rows, fillvalue="")
    return _FittedTable([list(map(printable, column)) for column in columns], worded)


def column_table(columns: Columns) -> RenderableType:
    """A `plain_table` of these columns, without those whose cells are all empty. The first always stays."""
    first, *others = columns
    headers = [first, *(header for header in others if any(columns[header]))]
    return plain_table(headers, zip(*(columns[header] for header in headers)))


def spaced(blocks: Sequence[RenderableType]) -> RenderableType:
    """The blocks below each other, with an empty line between each two."""
    lines: list[RenderableType] = []
    for block in blocks:
        lines += ["", block]
    return Group(*lines[1:])


def counted_rows(rows: Iterable[tuple[str, ...]]) -> list[list[str]]:
    """The distinct rows, with a count like "(4×)" in the first cell of a repeated one, and at most `MOST_ROWS`."""
    counts = Counter(rows)
    distinct = [[f"{name} ({count}×)" if count > 1 else name, *rest] for (name, *rest), count in counts.items()]
    if len(distinct) <= MOST_ROWS:
        return distinct
    return [*distinct[:MOST_ROWS], [f"and {len(distinct) - MOST_ROWS} more"]]


def by_charge(counts: Mapping[int, int] | Mapping[str, int]) -> str:
    """Counts for each charge of a fragment, as in "+1: 4  0: 6  -1: 4"."""
    return "  ".join(f"{int(charge):+d}: {count}".replace("+0", "0") for charge, count in counts.items())


def scaled(value: float | None, scale: float, form: str) -> str:
    """`scale` times the value in the format `form`, such as ".3f"; an empty cell for None."""
    return "" if value is None else format(scale * value, form)


def micro(energy: float | None, digits: int = 3) -> str:
    """An energy in hartree as microhartree with so many decimals; an empty cell for None."""
    return scaled(energy, MICRO, f".{digits}f")
