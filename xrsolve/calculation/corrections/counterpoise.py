"""The counterpoise correction of Boys and Bernardi, which takes out what fragments gain from each other's orbitals.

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
    """The counterpoise term of each group, from the energies of the `isolated` fragments."""
    keys = plan.deck.keys
    has_fixed_filter = keys.solver.method == "residual" and not keys.solver.adaptive
    precision = None if has_fixed_filter else GHOST_PRECISION
    settings = Settings(filter=keys.solver.filter, precision=precision, orthonormal=True, symmetry=keys.symmetry)
    pieces = {}
    for group in plan.groups:
        for m in group:
            in_its_spin = replace(settings, multiplicity=plan.deck.fragments[m].multiplicity)
            sites = among_ghosts(plan.sites, group, m)
            pieces[group, m] = _AmongGhosts(
                group, sites, plan.source, in_its_spin if keys.xr.multiplicity else settings
            )
    solved, warnings = run_distinct(runner, COUNTERPOISE, _solve_among_ghosts, pieces)
    if keys.xr.roots > 1:
        warnings.append(
            "counterpoise: the asymptote is each fragment in its ground state, at the deck's charge and multiplicity; "
            "the interaction energy is that of root 0, and the roots' own energies are not corrected"
        )
    return Addition(
        energies={group: sum(isolated[m] - solved[group, m].energy for m in group) for group in plan.groups},
        errors={group: sum(solved[group, m].error_estimate for m in group) for group in plan.groups},
        converged=all(result.converged for result in solved.values()),
        warnings=warnings,
        among_ghosts=[result.energy for (group, _), result in solved.items() if len(group) == len(plan.sites)],
    )


def _solve_among_ghosts(workspace: Workspace, piece: _AmongGhosts) -> EnergyAmongGhosts:
    """The lowest energy of one fragment among ghosts: by FCI over all their orbitals if that is small, or by XR."""
    system = piece.source.system(workspace, piece.sites, orthonormal=True, adapted=piece.settings.symmetry)
    valence, sector = system.valence, system.hamiltonian.total
    warnings = list(system.warnings)
    if len(system.fragments[0].fci.lowest(sector, 1).energies) > 1:
        warnings.append(
            f"the ghosts split the degenerate ground state of {piece.sites[0].fragment.name}; its lowest component is "
            "the asymptote, whichever the whole system's root has"
        )
    orbitals = len(valence.overlap)
    if orbitals <= MOST_ORBITALS and sector_size(orbitals, sector) <= FCI_UP_TO:
        fci = FragmentFCI(valence.constant, valence.one_body, valence.two_body, sector)
        return EnergyAmongGhosts(fci.lowest_of_spin(piece.settings.multiplicity is not None), 0.0, warnings=warnings)
    if not sum(sector):
        return EnergyAmongGhosts(valence.constant, 0.0, warnings=warnings)
    solution = solve_system(system, replace(piece.settings, memory=workspace.memory), (0,))
    return EnergyAmongGhosts(
        valence.constant + float(solution.roots.energies[0]),
        solution.error_estimate or 0.0,
        converged=bool(solution.converged),
        warnings=[*warnings, *solution.warnings],
    )
