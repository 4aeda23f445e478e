"""The spin couplings of two or more open shells, and the ladder of states that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import in_standard_order
from xrsolve.calculation.systems.system import System
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.errors import XRError
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.properties.couplings import WELL_SPANNED
from xrsolve.properties.exchange import LANDE, exchange_coupling
from xrsolve.properties.heisenberg import Level, exchange_matrix, heisenberg_levels, with_roots
from xrsolve.results.types import RootResult


@dataclass
class Magnetism:
    """The fields of a result, and warnings."""

    coupling: float | None = None
    couplings: list[list[float]] | None = None
    misfit: float | None = None
    ladder: list[Level] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def magnetism_of(
    workspace: Workspace, plan: Plan, whole: System | None, roots: Sequence[RootResult], error: float
) -> Magnetism:
    """`whole` is in the standard order, and `error` is that of the roots."""
    keys, found = plan.deck.keys, Magnetism()
    spins = [fragment.multiplicity for fragment in plan.deck.fragments]
    shells, matrix = np.flatnonzero(np.array(spins) > 1), np.zeros((len(spins), len(spins)))
    if len(shells) == 2 and len(keys.xr.multiplicity) > 1:
        lowest = {root.multiplicity: root.energy for root in reversed(roots) if root.multiplicity}
        found.coupling, found.warnings = exchange_coupling(spins, lowest, error)
        matrix[shells[0], shells[1]] = found.coupling or 0.0
    elif len(shells) > 2 and whole and keys.aims_at_fci and (len(roots) > 1 or keys.whole):
        matrix = _matrix(workspace, plan, whole, found.warnings)
        found.couplings = matrix.tolist() if matrix.any() else None
    if matrix.any():
        inside = [root for root in roots if root.multiplicity and (root.character or {}).get("ground", 1.0) > 0.5]
        levels = heisenberg_levels(spins, matrix)
        found.ladder, found.misfit = with_roots(levels, [(root.multiplicity or 0, root.energy) for root in inside])
        if found.couplings and levels and levels[-1][1] < 2 * error:
            found.warnings.append("the spin states are split by less than their errors, so J is not resolved from zero")
        elif found.couplings and found.misfit and found.misfit > LANDE + error / levels[-1][1]:
            found.warnings.append(f"the roots are {found.misfit:.0%} off Heisenberg's spacing, so J is only a guide")
    return found


def _matrix(workspace: Workspace, plan: Plan, whole: System, warnings: list[str]) -> Array:
    workspace.report("the couplings of the spins")
    problem = Problem(whole.hamiltonian, whole.starts, plan.settings(workspace.memory - PROGRAM_BYTES), np.inf)
    try:
        matrix, spanned, converged = exchange_matrix(problem)
    except XRError as error:  # the roots are still worth having
        warnings.append(f"the couplings J are left out: {error}")
        return np.zeros((len(whole.starts),) * 2)
    degenerate = any(len(fci.lowest_pure(fci.sector, 1)) > 1 for fci in whole.starts)
    if not converged:
        warnings.append("the couplings J did not converge: do not rely on them")
    if spanned < WELL_SPANNED or degenerate:
        warnings.append("the spins mix with other states, or a fragment's is degenerate, so J is only a guide")
    back = np.argsort(in_standard_order(plan.sites))
    return matrix[np.ix_(back, back)]
