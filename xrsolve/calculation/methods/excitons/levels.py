"""The deck's `many_body.levels`: measured energies of the lone molecule, in place of the computed ones."""

from collections.abc import Sequence

import numpy as np

from xrsolve.calculation.plan import Plan
from xrsolve.deck.fragment import formula
from xrsolve.excitons.basis import ANION, CATION, SINGLET, TRIPLET, LocalExcitation
from xrsolve.excitons.classical import LevelShifts
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.numerics.arrays import Array
from xrsolve.results.units import ELECTRONVOLTS

KINDS = {"S": SINGLET, "T": TRIPLET, "hole": CATION, "electron": ANION}


def level_notes(plan: Plan, molecules: Sequence[MoleculeStates]) -> list[str]:
    """A note of how far the deck's levels move the lone molecule's states, if it has any."""
    if not plan.deck.keys.many_body.levels:
        return []
    shifts, first = level_shifts(plan, molecules), plan.deck.chromophores[0]
    moves = [
        f"{LocalExcitation(0, kind, state).name} by {shift * ELECTRONVOLTS:+.3f} eV"
        for kind in KINDS.values()
        for state, shift in enumerate(shifts.field(kind)[first].diagonal())
        if shift
    ]
    return [f"many_body.levels moves {', '.join(moves) or 'no state'}"]


def level_warnings(plan: Plan) -> list[str]:
    """A warning if the deck moves only one of the two ions that make an ion pair."""
    given = [name for name in ("hole", "electron") if name in plan.deck.keys.many_body.levels]
    if len(given) != 1 or plan.deck.carrier:
        return []
    return [
        f"many_body.levels gives only the {given[0]}, which can make the ion pairs worse, since the errors of hole and "
        "electron partly cancel; give both or neither"
    ]


def level_shifts(plan: Plan, molecules: Sequence[MoleculeStates]) -> LevelShifts:
    """The shifts that take the named states, each with the rest of its degenerate level, to the deck's energies.

    All molecules move alike, by what takes their mean there. So those of other shapes keep their differences.
    """
    path, error = ("many_body", "levels"), plan.deck.source.error
    chromophores = plan.deck.chromophores
    formulas = sorted({formula(plan.deck.fragments[m].atoms) for m in chromophores})
    if len(formulas) != 1:
        raise error(
            path, f"these are the levels of one kind of molecule, and the deck has {' and '.join(formulas) or 'none'}"
        )
    shifts: list[dict[str, Array]] = [
        {kind: np.zeros(count) for kind, count in molecule.counts.items()} for molecule in molecules
    ]
    for name, energy in plan.deck.keys.many_body.levels.items():
        kind, state = (KINDS[name], 0) if name in KINDS else (KINDS[name[0]], int(name[1:]) - 1)
        if any(molecules[m].counts[kind] <= state for m in chromophores):
            if plan.deck.carrier or kind in (CATION, ANION):  # a model that has no use for this kind of state
                continue
            raise error((*path, name), "the model lacks this state; raise its number under many_body.states")
        shift = energy / ELECTRONVOLTS - np.mean([molecules[m].energy(kind, state) for m in chromophores])
        for m in chromophores:
            (level,) = (level for level in molecules[m].degenerate_sets(kind) if state in level)
            shifts[m][kind][level] = shift
    return LevelShifts(shifts)
