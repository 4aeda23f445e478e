"""Groups of fragments as independent pieces of work, which a runner may spread over workers and save."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

from xrsolve.calculation.checkpoints import Saved, Stage
from xrsolve.calculation.keys import fields_of
from xrsolve.calculation.sites import Site, inputs_of
from xrsolve.calculation.systems.source import HamiltonianSource
from xrsolve.calculation.workspace import Workspace
from xrsolve.congruence import group_fingerprint
from xrsolve.expansion import Group
from xrsolve.fragment.determinants import sector_size
from xrsolve.optimize.problem import Settings

Key = TypeVar("Key", bound=Hashable)
AnyPiece = TypeVar("AnyPiece", bound="Piece")
Solved = TypeVar("Solved", bound="PieceResult")

MOST_WARNINGS = 12  # of the pieces of one stage; more would bury the result


@dataclass(frozen=True)
class Piece:
    """The task of solving some of the fragments on their own. Each stage's subclass has what else its work needs."""

    fragments: tuple[int, ...]  # their numbers in the deck
    sites: list[Site]

    @property
    def key_parts(self) -> dict[str, Any]:
        """All that decides the result: every field but the fragments' numbers and place, and the solver's effort."""
        return {
            name: replace(value, max_iterations=0) if isinstance(value, Settings) else value
            for name, value in fields_of(self).items()
        } | {"fragments": None, "sites": inputs_of(self.sites)}

    @property
    def variant(self) -> Hashable:
        """The settings that tell apart pieces of one stage whose sites are congruent."""
        return None

    @property
    def size(self) -> float:
        """A rough measure of the piece's cost: its number of determinants, and a share for its integrals."""
        real = [site for site in self.sites if not site.ghost]
        alpha, beta = map(sum, zip(*(site.fragment.sector for site in real)))
        determinants = sector_size(sum(site.orbitals for site in self.sites), (alpha, beta))
        functions = sum(site.functions for site in self.sites)
        return min(determinants, 10**100) + functions**4 / 10


@dataclass(frozen=True)
class SystemPiece(Piece):
    """A piece whose work needs the Hamiltonian of its fragments, which the `source` supplies."""

    source: HamiltonianSource

    @property
    def key_parts(self) -> dict[str, Any]:
        """The parts of any piece's key, and the fragments' names, which the system's warnings quote."""
        return super().key_parts | {"names": [site.fragment.name for site in self.sites]}


@dataclass(frozen=True, kw_only=True, eq=False)
class PieceResult:
    """What the result of every piece says. One that has not converged is not saved."""

    converged: bool = True
    warnings: list[str] = field(default_factory=list)


class Runner(Protocol):
    """Whoever does pieces of work: in this process or on workers, and only those that have no checkpoint."""

    def run(
        self, stage: Stage[Saved], work: Callable[[Workspace, AnyPiece], Saved], pieces: Mapping[Key, AnyPiece]
    ) -> dict[Key, Saved]:
        """The result of `work` on each piece, in the order of `pieces`, whose keys label the point's checkpoints."""

    def first_saved(self, stage: Stage[Any], alike: Sequence[tuple[Hashable, Piece]]) -> int | None:
        """The number of the first of some labelled pieces whose result is saved, or None.

        Any one of congruent pieces can stand for all, and an earlier deck may have picked another than this one would.
        """


def congruence_of(sites: Sequence[Site]) -> tuple[Hashable, Group]:
    """The key that congruent groups share, and the order of the sites in which they match."""
    kinds = [(*site.fragment.kind, -1) if site.ghost else site.fragment.kind for site in sites]
    return group_fingerprint(kinds, [site.symbols for site in sites], [site.positions for site in sites])


def among_ghosts(sites: Sequence[Site], group: Group, member: int) -> list[Site]:
    """One fragment of a group, followed by the ghosts of the others."""
    return [sites[member], *(replace(sites[m], ghost=True) for m in group if m != member)]


def run_distinct(
    runner: Runner, stage: Stage[Solved], work: Callable[[Workspace, AnyPiece], Solved], wanted: Mapping[Key, AnyPiece]
) -> tuple[dict[Key, Solved], list[str]]:
    """The result of each wanted piece, and their warnings. Congruent pieces of one variant are computed once."""
    keys = {label: (congruence_of(piece.sites)[0], piece.variant) for label, piece in wanted.items()}
    alike: dict[Hashable, list[AnyPiece]] = {}
    for label, key in keys.items():
        alike.setdefault(key, []).append(wanted[label])
    results, firsts = run_one_of_each(runner, stage, work, alike)
    warnings = [f"{stage.name}, {warning}" for warning in piece_warnings(firsts, results)]
    return {label: results[key] for label, key in keys.items()}, warnings


def run_one_of_each(
    runner: Runner,
    stage: Stage[Solved],
    work: Callable[[Workspace, AnyPiece], Solved],
    alike: Mapping[Key, Sequence[AnyPiece]],
) -> tuple[dict[Key, Solved], dict[Key, AnyPiece]]:
    """The result for each list of congruent pieces, from one that is saved or else the first; and those first ones."""
    chosen = {
        key: pieces[runner.first_saved(stage, [(key, piece) for piece in pieces]) or 0] for key, pieces in alike.items()
    }
    return runner.run(stage, work, chosen), {key: pieces[0] for key, pieces in alike.items()}


def piece_warnings(pieces: Mapping[Key, Piece], results: Mapping[Key, PieceResult]) -> list[str]:
    """The warnings of all pieces: each once, with the first piece that gave it, and no more than a screenful."""
    first_piece: dict[str, Piece] = {}
    for key, piece in pieces.items():
        failure = [] if results[key].converged else ["not converged"]
        for warning in results[key].warnings + failure:
            first_piece.setdefault(warning, piece)
    warnings = [f"fragments {list(piece.fragments)}: {warning}" for warning, piece in first_piece.items()]
    if len(warnings) <= MOST_WARNINGS:
        return warnings
    shown = MOST_WARNINGS - 2
    return [*warnings[:shown], f"and {len(warnings) - shown} more warnings of pieces"]
