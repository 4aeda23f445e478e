"""A group of molecules as a piece of work."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

from xrsolve.calculation.methods.excitons.doubts import intruder_description
from xrsolve.calculation.pieces import Piece, summary_of
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.errors import LimitError
from xrsolve.excitons.basis import Manifold
from xrsolve.excitons.group import GroupHamiltonian, GroupSolver
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.optimize.problem import Settings
from xrsolve.results.types import Tree


@dataclass(frozen=True)
class GroupPiece(Piece):
    molecules: Sequence[MoleculeStates]
    manifolds: Sequence[Manifold]
    settings: Settings
    summed: bool  # whether the aggregate has further molecules


def solve_group(workspace: Workspace, piece: GroupPiece) -> Tree:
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
    effective, solutions = group.reduced(piece.manifolds), group.solutions
    warnings = [*system.warnings, *(text for solution in solutions for text in solution.warnings)]
    summary = {
        "converged": all(solution.converged for solution in solutions),
        "iterations": max(len(solution.history) for solution in solutions),
        "error_estimate": max(solution.error_estimate or 0.0 for solution in solutions),
        "warnings": list(dict.fromkeys(warnings)),
        "intruders": {
            manifold.name: [intruder_description(intruder, piece.fragments) for intruder in intruders]
            for manifold, intruders in group.intruders.items()
        },
    }
    return {
        "summary": json.dumps(summary),
        "binding": effective.binding,
        "matrices": {manifold.name: matrix for manifold, matrix in effective.matrices.items()},
        "dipoles": effective.dipoles,
        "leaks": {manifold.name: leaks for manifold, leaks in effective.leaks.items()},
    }


def restored_group(tree: Tree, manifolds: Sequence[Manifold]) -> tuple[GroupHamiltonian, dict[Manifold, list[str]]]:
    """The Hamiltonian of a solved group, and the descriptions of its intruders in each manifold."""
    matrices, leaks, intruders = (
        {manifold: by_name[manifold.name] for manifold in manifolds if manifold.name in by_name}
        for by_name in (tree["matrices"], tree["leaks"], summary_of(tree)["intruders"])
    )
    return GroupHamiltonian(tree["binding"], matrices, tree["dipoles"], leaks), intruders
