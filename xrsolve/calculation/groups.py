"""Groups of fragments as independent pieces of work, which a runner may spread over workers and save."""

import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from xrsolve.calculation.system import Site, Workspace
from xrsolve.optimize.problem import Settings
from xrsolve.results.types import Tree
from xrsolve.xr.orders import Order

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Piece:
    """Some of the fragments, on their own. `fragments` are their numbers in the deck."""

    fragments: tuple[int, ...]
    sites: list[Site]
    settings: Settings
    orders: tuple[Order, ...]
    extra: Any = None


class Runner(Protocol):
    def run(self, stage: str, work: Callable[[Workspace, Piece], Tree], pieces: Mapping[Key, Piece]) -> dict[Key, Tree]:
        """The tree of each piece. A key must spell out everything that decides it, since it names the checkpoint."""


def summary_of(tree: Tree) -> dict[str, Any]:
    """Each piece's tree has a JSON `summary` with at least `converged` and `warnings`."""
    return dict(json.loads(tree["summary"]))


def piece_warnings(pieces: Mapping[Key, Piece], summaries: Mapping[Key, dict[str, Any]]) -> list[str]:
    """Each warning once, with the first piece that gave it, and no more than a screenful."""
    first: dict[str, tuple[int, ...]] = {}
    for key, piece in pieces.items():
        for warning in summaries[key]["warnings"] + ([] if summaries[key]["converged"] else ["not converged"]):
            first.setdefault(warning, piece.fragments)
    warnings = [f"fragments {list(fragments)}: {warning}" for warning, fragments in first.items()]
    return warnings if len(warnings) <= 12 else [*warnings[:10], f"and {len(warnings) - 10} more warnings of pieces"]
