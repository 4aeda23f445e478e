"""The points of a scan, from R=3.0:8.0:0.1 or R=4,4.5,6."""

from decimal import Decimal

from xrsolve.deck.text import parse_number, plain, quoted
from xrsolve.errors import InputError

MOST_POINTS = 100_000  # of a scan; more than this comes from a mistyped step, and would only fill the memory


def parse_scan(text: str) -> tuple[str, list[float]]:
    """The name of the scanned variable and its values, from NAME=first:last:step or NAME=a,b,c."""
    name, equals, points = plain(text).partition("=")
    try:
        if not equals or not name.strip():
            raise ValueError("expected NAME=first:last:step or NAME=a,b,c")
        values = _range(points) if ":" in points else [parse_number(part) for part in points.split(",")]
        return name.strip(), checked_values(values)
    except ValueError as error:
        raise InputError(f"scan {quoted(text)}: {error}") from None


def checked_values(values: list[float]) -> list[float]:
    """The values of a scan, unchanged. Raises ValueError if there are none, too many, or repeated ones."""
    if not 0 < len(values) <= MOST_POINTS:
        raise ValueError(f"a scan has from 1 to {MOST_POINTS} points")
    if len(set(values)) < len(values):
        raise ValueError("a value is repeated (decimal commas?)")
    return values


def _range(text: str) -> list[float]:
    """The values of first:last:step. Both ends are included, so the last step may be shorter than the others.

    Decimal arithmetic makes the third point of 3.0:8.0:0.1 the float nearest to 3.2.
    """
    if text.count(":") != 2:
        raise ValueError("a range is first:last:step")
    first, last, step = (Decimal(repr(parse_number(part))) for part in text.split(":"))
    if not step or (last - first) / step < 0:
        raise ValueError("the step does not lead from the first value to the last")
    steps = (last - first) / step
    if steps >= MOST_POINTS:
        raise ValueError(f"more than the limit of {MOST_POINTS} points")
    # A point within a millionth of a step of the last one would only repeat it.
    before_last = [float(first + k * step) for k in range(int(steps) + 1) if steps - k > Decimal("1e-6")]
    return [*before_last, float(last)]
