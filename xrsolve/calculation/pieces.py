"""Groups of fragments as independent pieces of work, which a runner may spread over workers and save."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.source import HamiltonianSource
from xrsolve.calculation.workspace import Workspace
from xrsolve.expansion import Group, congruence
from xrsolve.fragment.determinants import sector_size
from xrsolve.results.types import Tree

Key = TypeVar("Key", bound=Hashable)
AnyPiece = TypeVar("AnyPiece", bound="Piece")


@dataclass(frozen=True)
class Piece:
    """Some of the fragments, on their own. Each stage has a subclass with what else its work needs."""

    fragments: tuple[int, ...]  # their numbers in the deck
    sites: list[Site]
    source: HamiltonianSource

    @property
    def variant(self) -> Hashable:
        """What tells apart pieces of one stage that have congruent sites."""
        return None

    @property
    def size(self) -> float:
        """A rough measure of its cost: its determinants, and a share for its integrals."""
        alpha, beta = map(sum, zip(*(site.fragment.sector for site in self.sites if not site.ghost)))
        determinants = sector_size(sum(site.orbitals for site in self.sites), (alpha, beta))
        return min(determinants, 10**100) + sum(site.functions for site in self.sites) ** 4 / 10


class Runner(Protocol):
    def run(
        self, stage: str, work: Callable[[Workspace, AnyPiece], Tree], pieces: Mapping[Key, AnyPiece]
    ) -> dict[Key, Tree]:
        """The tree of each piece. A key must spell out everything that decides it, since it names the checkpoint."""


def congruence_of(sites: Sequence[Site]) -> tuple[Hashable, Group]:
    """The key that congruent groups share, and the order of the sites in which they match."""
    kinds = [(*site.fragment.kind, -1) if site.ghost else site.fragment.kind for site in sites]
    return congruence(kinds, [site.symbols for site in sites], [site.positions for site in sites])


def among_ghosts(sites: Sequence[Site], group: Group, member: int) -> list[Site]:
    """One fragment of a group, followed by the ghosts of the others."""
    return [sites[member], *(replace(sites[m], ghost=True) for m in group if m != member)]


def run_distinct(
    runner: Runner, stage: str, work: Callable[[Workspace, AnyPiece], Tree], wanted: Mapping[Key, AnyPiece]
) -> tuple[dict[Key, dict[str, Any]], list[str]]:
    """The summary of each piece, and the warnings. Congruent pieces of one variant are computed once."""
    keys = {label: (congruence_of(piece.sites)[0], piece.variant) for label, piece in wanted.items()}
    pieces: dict[Hashable, AnyPiece] = {}
    for label, key in keys.items():
        pieces.setdefault(key, wanted[label])
    summaries = {key: summary_of(tree) for key, tree in runner.run(stage, work, pieces).items()}
    warnings = [f"{stage}, {warning}" for warning in piece_warnings(pieces, summaries)]
    return {label: summaries[key] for label, key in keys.items()}, warnings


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
