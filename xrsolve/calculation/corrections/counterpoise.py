"""The counterpoise term: what the fragments gain from each other's orbitals alone, given back.

    term = sum over fragments of E(fragment) - E(fragment among the ghosts of the others)

A fragment keeps its own frozen orbitals, and all of a ghost's orbitals are empty ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.methods.solving import solve_system
from xrsolve.calculation.pieces import PieceResult, Runner, SystemPiece, among_ghosts, run_distinct
from xrsolve.calculation.plan import PreparedPlan
from xrsolve.calculation.report.outcome import Addition
from xrsolve.calculation.workspace import Workspace
from xrsolve.fragment.determinants import sector_size
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.strings import MOST_ORBITALS
from xrsolve.optimize.problem import Settings
from xrsolve.optimize.residual.precision import PRECISION

FCI_UP_TO = 100_000  # determinants; beyond, XR with the ghosts as empty fragments is faster
GHOST_PRECISION = PRECISION / 10  # the term can be several times the interaction that is left


@dataclass(frozen=True)
class _AmongGhosts(SystemPiece):
    settings: Settings


@dataclass(frozen=True, eq=False)
class EnergyAmongGhosts(PieceResult):
    """A fragment's total energy with the ghosts' orbitals to use, and the solver's estimate of its error."""

    energy: float
    error_estimate: float


COUNTERPOISE = Stage("counterpoise", EnergyAmongGhosts)


def run_counterpoise(plan: PreparedPlan, isolated: Sequence[float], runner: Runner) -> Addition:
    """The counterpoise term of each group, from the `isolated` energies of the fragments."""
    solver, count = plan.deck.keys.solver, len(plan.sites)
    fixed = solver.method == "residual" and not solver.adaptive
    settings = Settings(
        filter=solver.filter,
        precision=None if fixed else GHOST_PRECISION,
        orthonormal=True,
        symmetry=plan.deck.keys.symmetry,
    )
    spins = [fragment.multiplicity if plan.deck.keys.xr.multiplicity else None for fragment in plan.deck.fragments]
    wanted = {
        (group, m): _AmongGhosts(
            group, among_ghosts(plan.sites, group, m), plan.source, replace(settings, multiplicity=spins[m])
        )
        for group in plan.groups
        for m in group
    }
    found, warnings = run_distinct(runner, COUNTERPOISE, _solve_among_ghosts, wanted)
    if plan.deck.keys.xr.roots > 1:
        warnings.append(
            "counterpoise: the asymptote is each fragment in its ground state, at the deck's charge and multiplicity; "
            "the interaction energy is that of root 0, and the roots' own energies are not corrected"
        )
    return Addition(
        {group: sum(isolated[m] - found[group, m].energy for m in group) for group in plan.groups},
        {group: sum(found[group, m].error_estimate for m in group) for group in plan.groups},
        all(result.converged for result in found.values()),
        warnings,
        among_ghosts=[result.energy for (group, _), result in found.items() if len(group) == count],
    )


def _solve_among_ghosts(workspace: Workspace, piece: _AmongGhosts) -> EnergyAmongGhosts:
    system = piece.source.system(workspace, piece.sites, True, piece.settings.symmetry)
    valence, sector, warnings = system.valence, system.hamiltonian.total, list(system.warnings)
    if len(system.fragments[0].fci.lowest(sector, 1).energies) > 1:
        warnings.append(
            f"the ghosts split the degenerate ground state of {piece.sites[0].fragment.name}; its lowest component is "
            "the asymptote, whichever the whole system's root has"
        )
    energy, error, converged, pure = valence.constant, 0.0, True, piece.settings.multiplicity is not None
    if (orbitals := len(valence.overlap)) <= MOST_ORBITALS and sector_size(orbitals, sector) <= FCI_UP_TO:
        energy = FragmentFCI(valence.constant, valence.one_body, valence.two_body, sector).lowest_of_spin(pure)
    elif sum(sector):
        solution = solve_system(system, replace(piece.settings, memory=workspace.memory), (0,))
        energy += float(solution.roots.energies[0])
        error, converged = solution.error_estimate or 0.0, bool(solution.converged)
        warnings += solution.warnings
    return EnergyAmongGhosts(energy, error, converged=converged, warnings=warnings)
