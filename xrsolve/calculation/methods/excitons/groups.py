"""A group of molecules as a piece of work: solved by XR, and reduced to an effective Hamiltonian over the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.methods.excitons.doubts import intruder_description
from xrsolve.calculation.pieces import PieceResult, SystemPiece
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.errors import LimitError
from xrsolve.excitons.basis import Manifold
from xrsolve.excitons.group import GroupHamiltonian, GroupSolver
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Settings

Value = TypeVar("Value")


@dataclass(frozen=True)
class GroupPiece(SystemPiece):
    """A group to solve in each of the `manifolds`, for the model states of its `molecules`."""

    molecules: Sequence[MoleculeStates]
    manifolds: Sequence[Manifold]
    settings: Settings
    summed: bool  # whether the aggregate has further molecules

    @property
    def key_parts(self) -> dict[str, Any]:
        """The parts of any piece's key. A group has as many roots as its model has products, whatever the deck asks."""
        parts = super().key_parts
        return parts | {"settings": replace(parts["settings"], roots=0)}


@dataclass(frozen=True, eq=False)
class SolvedGroup(PieceResult):
    """A group's `GroupHamiltonian` as a checkpoint holds it, with each manifold by its name."""

    binding: float  # the interaction energy of its ground state, in hartree
    matrices: dict[str, Array]  # over the model's products
    dipoles: Array  # from the ground state, [singlet product, axis]
    leaks: dict[str, Array]  # [product, intruder]: the amplitude that a product loses to a state outside the model
    intruders: dict[str, list[str]]  # from `intruder_description`, one for each column of the leaks
    iterations: int
    error_estimate: float

    def hamiltonian(self, manifolds: Sequence[Manifold]) -> GroupHamiltonian:
        """The group's effective Hamiltonian in these manifolds."""
        matrices, leaks = _by_manifold(self.matrices, manifolds), _by_manifold(self.leaks, manifolds)
        return GroupHamiltonian(self.binding, matrices, self.dipoles, leaks)

    def intruders_in(self, manifolds: Sequence[Manifold], names: Sequence[str]) -> dict[Manifold, list[str]]:
        """The descriptions of the group's intruders in each of these manifolds, if its molecules have these names."""
        return {
            manifold: [text.format(*names) for text in descriptions]
            for manifold, descriptions in _by_manifold(self.intruders, manifolds).items()
        }


GROUPS = Stage("groups", SolvedGroup)


def solve_group(workspace: Workspace, piece: GroupPiece) -> SolvedGroup:
    """Solve one group. The point group is not used, since its orbitals would mix those of the molecules' states."""
    system = piece.source.system(workspace, piece.sites, orthonormal=True)
    if [fci.orbitals for fci in system.starts] != [molecule.orbitals for molecule in piece.molecules]:
        raise LimitError("excitons: the molecules' orbitals are linearly dependent; use smaller active spaces")
    settings = replace(piece.settings, memory=workspace.memory - PROGRAM_BYTES)

    def report(text: str) -> None:
        workspace.report(f"fragments {list(piece.fragments)}: {text}")

    group = GroupSolver(
        system.hamiltonian, system.starts, piece.molecules, settings, system.dipole, piece.summed, report
    )
    effective = group.reduced(piece.manifolds)
    solutions = group.solutions
    warnings = [*system.warnings, *(text for solution in solutions for text in solution.warnings)]
    return SolvedGroup(
        binding=effective.binding,
        matrices={manifold.name: matrix for manifold, matrix in effective.matrices.items()},
        dipoles=effective.dipoles,
        leaks={manifold.name: leaks for manifold, leaks in effective.leaks.items()},
        intruders={
            manifold.name: [intruder_description(intruder) for intruder in intruders]
            for manifold, intruders in group.intruders.items()
        },
        iterations=max(len(solution.history) for solution in solutions),
        error_estimate=max(solution.error_estimate or 0.0 for solution in solutions),
        converged=all(solution.converged for solution in solutions),
        warnings=list(dict.fromkeys(warnings)),
    )


def _by_manifold(by_name: dict[str, Value], manifolds: Sequence[Manifold]) -> dict[Manifold, Value]:
    return {manifold: by_name[manifold.name] for manifold in manifolds if manifold.name in by_name}
