"""A group of molecules as a piece of work."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

from xrsolve.calculation.pieces import Piece
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.deck.model import letter
from xrsolve.errors import LimitError
from xrsolve.excitons.basis import CATION, TRIPLET, Manifold
from xrsolve.excitons.group import Group, GroupHamiltonian, Intruder
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.optimize.problem import Settings
from xrsolve.results.types import Tree

_KEYS = {"S": "singlets", "T": "triplets", "D": "ions"}


@dataclass(frozen=True)
class GroupPiece(Piece):
    molecules: Sequence[MoleculeStates]
    manifolds: Sequence[Manifold]
    settings: Settings


def solve_group(workspace: Workspace, piece: GroupPiece) -> Tree:
    """Without the point group, whose orbitals would mix those that the molecules' states are over."""
    system = piece.source.system(workspace, piece.sites, mixed=True)
    if [fci.orbitals for fci in system.starts] != [molecule.orbitals for molecule in piece.molecules]:
        raise LimitError("excitons: the molecules' orbitals are linearly dependent; use smaller active spaces")
    settings = replace(piece.settings, memory=workspace.memory - PROGRAM_BYTES)

    def report(text: str) -> None:
        workspace.report(f"fragments {list(piece.fragments)}: {text}")

    group = Group(system.hamiltonian, system.starts, piece.molecules, settings, system.dipole, report)
    found, solutions = group.reduced(piece.manifolds), group.solutions
    warnings = [*system.warnings, *(text for solution in solutions for text in solution.warnings)]
    warnings += [_intruder_warning(intruder, piece.fragments) for intruder in group.intruders]
    summary = {
        "converged": all(solution.converged for solution in solutions),
        "iterations": max(len(solution.history) for solution in solutions),
        "error_estimate": max(solution.error_estimate or 0.0 for solution in solutions),
        "warnings": list(dict.fromkeys(warnings)),
    }
    matrices = {manifold.name: matrix for manifold, matrix in found.matrices.items()}
    return {"summary": json.dumps(summary), "binding": found.binding, "matrices": matrices, "dipoles": found.dipoles}


def restored_group(tree: Tree, manifolds: Sequence[Manifold]) -> GroupHamiltonian:
    matrices = {manifold: tree["matrices"][manifold.name] for manifold in manifolds}
    return GroupHamiltonian(tree["binding"], matrices, tree["dipoles"])


def _intruder_warning(intruder: Intruder, fragments: Sequence[int]) -> str:
    ours = {one.molecule: one.label for one in intruder.product}
    theirs = {
        m: (part.charge, part.name) for m, part in enumerate(intruder.mixes_with) if part.name != "S0" or part.charge
    }
    names = [
        " ".join(
            f"{letter(fragments[m])}{'+' * charge}{'-' * -charge}({name})"
            for m, (charge, name) in sorted(states.items())
        )
        for states in (ours, theirs)
    ]
    advice, letters = [], "".join(name[0] for _, name in theirs.values())
    if letters in ("S", "T", "D", "DD"):
        count = max(int(name[1:]) for _, name in theirs.values()) + (letters[0] == "D")
        advice.append(f"take that in by `{_KEYS[letters[0]]}: {count}`")
    elif [name for _, name in theirs.values()] == ["T1", "T1"]:
        advice.append("take that in by `triplet_pairs: true`")
    if len(ours) == 2:
        advice.append({CATION: "use `ions: 0`", TRIPLET: "use `triplet_pairs: false`"}[intruder.product[0].kind])
    remedy = f"under many_body.states, {' or '.join(advice)}" if advice else "ask for fewer states, or use direct"
    return (
        f"an intruder: {names[0]} is only {intruder.spanned:.0%} within the roots that stand for the model's products, "
        f"since it mixes with {names[1] or 'other states'}, so its energy and couplings are doubtful; {remedy}"
    )
