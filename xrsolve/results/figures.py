"""What all pictures share: safe text, a title, and saving. Figures are built without pyplot, and need no display."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from xrsolve.deck.text import printable
from xrsolve.errors import InputError
from xrsolve.results.types import Result


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the file's suffix names."""
    try:
        figure.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from None


def shared_title(points: Sequence[Result]) -> str:
    """The deck's title and its basis, each only if all points have the same."""
    titles = {point.title for point in points}
    bases = {point.basis for point in points}
    shared = [names.pop() for names in (titles, bases) if len(names) == 1]
    return literal(" · ".join(filter(None, shared)))


def literal(text: str) -> str:
    """A user's text in a form that Matplotlib shows as it is: $ would begin a formula, and a first _ hide a label."""
    return printable(text).replace("$", r"\$").lstrip("_")
