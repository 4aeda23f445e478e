"""The points of a scan, from R=3.0:8.0:0.1 or R=4,4.5,6."""

from decimal import Decimal

from xrsolve.deck.text import parse_number, plain, quoted
from xrsolve.errors import InputError

MOST_POINTS = 100_000


def parse_scan(text: str) -> tuple[str, list[float]]:
    """The variable's name and its values."""
    name, equals, given = plain(text).partition("=")
    try:
        if not equals or not name.strip():
            raise ValueError("expected NAME=first:last:step or NAME=a,b,c")
        values = _range(given) if ":" in given else [parse_number(part) for part in given.split(",")]
        return name.strip(), checked_values(values)
    except ValueError as error:
        raise InputError(f"scan {quoted(text)}: {error}") from None


def checked_values(values: list[float]) -> list[float]:
    if not 0 < len(values) <= MOST_POINTS:
        raise ValueError(f"a scan has from 1 to {MOST_POINTS} points")
    if len(set(values)) < len(values):
        raise ValueError("a value is repeated (decimal commas?)")
    return values


def _range(text: str) -> list[float]:
    """Both ends are included. Decimal arithmetic makes the third point 3.2, not 3.2000000000000002."""
    if text.count(":") != 2:
        raise ValueError("a range is first:last:step")
    first, last, step = (Decimal(repr(parse_number(part))) for part in text.split(":"))
    if not step or (steps := (last - first) / step) < 0:
        raise ValueError("the step does not lead from the first value to the last")
    if steps >= MOST_POINTS:
        raise ValueError(f"more than the limit of {MOST_POINTS} points")
    inner = [float(first + k * step) for k in range(int(steps) + 1) if steps - k > Decimal("1e-6")]
    return [*inner, float(last)]
