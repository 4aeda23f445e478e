"""From a plan to a prepared plan: find the orbitals, and set up the source of Hamiltonians.

`prepare` is the one place that chooses the source by the kind of deck. `active_spaces.py` finds the orbitals of
separate molecules, and `one_molecule.py` those of a molecule in parts.
"""

from dataclasses import replace
from functools import partial

from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.preparation.active_spaces import find_active_orbitals, with_active_orbitals
from xrsolve.calculation.preparation.one_molecule import prepare_one_molecule
from xrsolve.calculation.systems.embedded import EmbeddedGroups
from xrsolve.calculation.systems.isolated import scf_orbitals
from xrsolve.calculation.systems.shared_orbitals import SharedOrbitals
from xrsolve.calculation.workspace import Workspace
from xrsolve.integrals.molecule import Orbitals


def prepare(workspace: Workspace, plan: Plan, runner: Runner) -> PreparedPlan:
    """The plan with its orbitals, and with a source that gives the Hamiltonians that its method asks for."""
    if plan.separable:
        prepared = with_active_orbitals(plan, find_active_orbitals(workspace, plan, runner))
        return replace(prepared, scf_orbitals=_scf_orbitals(workspace, plan))
    if plan.file:
        prepared = PreparedPlan.from_plan(plan, source=plan.file)
    else:
        prepared = prepare_one_molecule(workspace, plan, runner)
    if plan.method.solves_whole:
        return prepared
    assert isinstance(prepared.source, SharedOrbitals)
    return replace(prepared, source=EmbeddedGroups(prepared.source, prepared.sites))


def _scf_orbitals(workspace: Workspace, plan: Plan) -> dict[int, Orbitals]:
    """The SCF orbitals of the molecules without an active space. Sites carry them to workers, and into keys."""
    sites = {m: site for m, site in enumerate(plan.sites) if not site.fragment.active_space}
    by_shape: dict[tuple, Orbitals] = {}
    for site in sites.values():
        if site.shape not in by_shape:
            by_shape[site.shape] = workspace.remembered((site.key, "scf"), partial(scf_orbitals, workspace, site))
    return {m: by_shape[site.shape] for m, site in sites.items()}
