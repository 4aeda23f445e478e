"""The independent pieces of a many-body method: run on the executor, saved one by one, and reused on a resume."""

import hashlib
import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from xrsolve.driver.executor import Executor, Work
from xrsolve.driver.system import Site
from xrsolve.errors import XRError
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


class Checkpoints(Protocol):
    def load(self, what: str) -> Tree | None: ...
    def save(self, what: str, tree: Tree) -> None: ...


def summary_of(tree: Tree) -> dict[str, Any]:
    """Each piece's tree has a JSON `summary` with at least `converged` and `warnings`."""
    return dict(json.loads(tree["summary"]))


@dataclass(frozen=True)
class PieceRunner:
    executor: Executor
    checkpoints: Checkpoints
    report: Callable[[str, int, int], None]  # stage, pieces done, pieces in all

    def run(self, stage: str, work: Work[Piece, Tree], pieces: Mapping[Key, Piece]) -> dict[Key, Tree]:
        """A key must spell out everything that decides its piece's result, since it names the checkpoint."""
        names = {key: f"{stage}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}" for key in pieces}
        saved = {key: self.checkpoints.load(name) for key, name in names.items()}
        done = {key: tree for key, tree in saved.items() if tree and summary_of(tree)["converged"]}
        failure = None
        self.report(stage, len(done), len(pieces))
        for key, tree in self.executor.map(work, [(key, piece) for key, piece in pieces.items() if key not in done]):
            if isinstance(tree, XRError):  # the other pieces are still worth having for a resume
                failure = failure or type(tree)(f"fragments {list(pieces[key].fragments)}: {tree}")
                continue
            self.checkpoints.save(names[key], tree)
            done[key] = tree
            self.report(stage, len(done), len(pieces))
        if failure:
            raise failure
        return done


def piece_warnings(pieces: Mapping[Key, Piece], summaries: Mapping[Key, dict[str, Any]]) -> list[str]:
    """Each warning once, with the first piece that gave it, and no more than a screenful."""
    first: dict[str, tuple[int, ...]] = {}
    for key, piece in pieces.items():
        for warning in summaries[key]["warnings"] + ([] if summaries[key]["converged"] else ["not converged"]):
            first.setdefault(warning, piece.fragments)
    warnings = [f"fragments {list(fragments)}: {warning}" for warning, fragments in first.items()]
    return warnings if len(warnings) <= 12 else [*warnings[:10], f"and {len(warnings) - 10} more warnings of pieces"]
