"""From a plan to a prepared plan: find the orbitals, and set up the source of Hamiltonians.

`prepare` is the one place that chooses the source by the kind of deck. `active_spaces.py` finds the orbitals of
separate molecules, and `one_molecule.py` those of a molecule in parts.
"""

from dataclasses import replace

from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.preparation.active_spaces import find_active_orbitals, with_active_orbitals
from xrsolve.calculation.preparation.one_molecule import prepare_one_molecule
from xrsolve.calculation.systems.embedded import EmbeddedGroups
from xrsolve.calculation.systems.shared_orbitals import SharedOrbitals
from xrsolve.calculation.workspace import Workspace


def prepare(workspace: Workspace, plan: Plan, runner: Runner) -> PreparedPlan:
    """The plan with its orbitals, and with a source that gives the Hamiltonians that its method asks for."""
    if plan.separable:
        return with_active_orbitals(plan, find_active_orbitals(workspace, plan, runner))
    if plan.file:
        prepared = PreparedPlan.from_plan(plan, source=plan.file)
    else:
        prepared = prepare_one_molecule(workspace, plan, runner)
    if plan.method.solves_whole:
        return prepared
    assert isinstance(prepared.source, SharedOrbitals)
    return replace(prepared, source=EmbeddedGroups(prepared.source, prepared.sites))
