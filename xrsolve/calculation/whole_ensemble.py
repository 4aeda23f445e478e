"""The states of one molecule whose densities are the reference for its dynamic correlation: its ensemble.

They are states of the plain Hamiltonian, that of the active space before the correlation is added. So they do not
depend on how the molecule is cut, except where `excitons` never solves it as a whole.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.systems.dressed import ensemble_of
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.open_shells import independent_centres
from xrsolve.errors import XRError
from xrsolve.fragment.densities import Densities
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.numerics.arrays import whole_count
from xrsolve.optimize.partition import Partition
from xrsolve.optimize.problem import Problem, Settings
from xrsolve.optimize.solve import solve
from xrsolve.results.types import Result
from xrsolve.xr.densities import ProductState

# The three-particle density has orbitals^6 elements, and each costs a sum over the determinants. These admit (10, 10).
MOST_FCI_WORK, MOST_FCI_ORBITALS = 1e11, 14
NO_CUMULANT = (
    "the active space is too large for a three-particle density, so the dressing leaves out its cumulant. That "
    "shifts all roots alike: do not compare total energies with those of a smaller space"
)
BY_FRAGMENTS = (
    "excitons does not solve the whole molecule, so it is dressed for the product of the fragments' ground states; "
    "like the sum over groups, that depends on the cut"
)


def molecule_ensemble(workspace: Workspace, plan: Plan, parts: Partition) -> tuple[Ensemble, list[str]]:
    """The ensemble over the orbitals of `parts`, and notes on what it leaves out.

    As for a separate molecule, it has the lowest `average` states of the plain Hamiltonian in the molecule's own
    multiplicity. They come from the FCI where that is cheap, and otherwise from XR.
    """
    keys, hamiltonian = plan.deck.keys.dynamic_correlation, parts.hamiltonian
    assert keys is not None and plan.whole is not None
    molecule, orbitals, electrons = plan.whole.sites[0].fragment, sum(hamiltonian.orbitals), sum(hamiltonian.total)
    unpaired, states = molecule.multiplicity - 1, (molecule.active_space and molecule.active_space.average) or 1
    sector = (electrons + unpaired) // 2, (electrons - unpaired) // 2
    if unpaired == orbitals:
        return independent_centres(hamiltonian.two_body), []
    if orbitals <= MOST_FCI_ORBITALS and sector_size(orbitals, sector) * orbitals**6 <= MOST_FCI_WORK:
        return ensemble_of(keys, FragmentFCI(0.0, hamiltonian.one_body, hamiltonian.two_body, sector), states), []
    if plan.bodies < len(parts.fragments):
        return Ensemble.product([ensemble_of(keys, fci, 1) for fci in parts.fragments]), [BY_FRAGMENTS]
    wanted, raised = [(sector, states)], (sector[0] + 1, sector[1] - 1)
    if keys.ensemble == "with-triplet" and sector_size(orbitals, raised):
        wanted.append((raised, 1))
    return Ensemble(_averaged_densities(workspace, plan, parts, wanted), ()), [NO_CUMULANT]


def is_outdated(plan: Plan, saved: Result) -> bool:
    """Whether a saved point of one molecule is from a file of format 3, whose ensemble depended on the cut."""
    return bool(plan.whole and saved.dynamic_correlation and "ensemble_of" not in saved.dynamic_correlation)


def _averaged_densities(
    workspace: Workspace, plan: Plan, parts: Partition, wanted: Sequence[tuple[Sector, int]]
) -> Densities:
    """The mean densities of XR's lowest roots: so many in each sector, with S = M. They get a checkpoint."""
    checkpoints, given = workspace.checkpoints, plan.settings(workspace.memory - PROGRAM_BYTES)
    name = "ensemble-" + hashlib.sha256((parts.hamiltonian.one_body.round(8) + 0.0).tobytes()).hexdigest()[:20]
    if checkpoints and (saved := checkpoints.load(name)):
        return Densities(**saved)
    workspace.report("the plain states for which the molecule is dressed")
    members = []
    for (alpha, beta), count in wanted:
        settings = Settings(
            roots=count,
            multiplicity=alpha - beta + 1,
            filter=given.filter,
            tolerance=given.tolerance,
            memory=given.memory,
        )
        solution = solve(Problem(parts.hamiltonian, parts.fragments, settings))
        if not solution.converged:
            raise XRError("the plain states of `whole`, which the dressing needs, did not converge; cut it elsewhere")
        model, (roots, _) = solution.model, solution.spin_states
        for vector in roots.right[: whole_count(roots.energies, count, DEGENERATE)]:
            members.append(ProductState(model.spaces, (alpha, beta), vector, model.selected).densities)
    mean = Densities(*(np.mean([getattr(member, rank) for member in members], axis=0) for rank in ("one", "two")))
    if checkpoints:
        checkpoints.save(name, vars(mean))
    return mean
