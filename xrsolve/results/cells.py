"""What all tables for the terminal are made of."""

from collections.abc import Iterable
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.units import MICRO


def plain_table(headers: Iterable[str], rows: Iterable[Iterable[str]], worded: int = 0) -> Table:
    """The first column and column `worded` are aligned left. Cells are Text, so no bracket is read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column, header in enumerate(headers):
        table.add_column(Text(header), justify="left" if column in (0, worded) else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def by_charge(counts: dict[Any, int]) -> str:
    return "  ".join(f"{int(charge):+d}: {count}".replace("+0", "0") for charge, count in counts.items())


def micro(energy: float | None, digits: int = 3) -> str:
    return "" if energy is None else f"{energy * MICRO:.{digits}f}"
