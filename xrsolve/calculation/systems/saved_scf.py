"""The SCF of one molecule as saved work: its last orbitals while it runs, and its result, keyed by all its input."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from time import monotonic

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import anywhere, key_of
from xrsolve.calculation.sites import Site
from xrsolve.calculation.workspace import Workspace
from xrsolve.errors import Stopped
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.steering import Steering
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.mean_field import LARGE

SAVING_SECONDS = 10.0  # the least time between two checkpoints of one SCF, which take about a hundredth of that


@dataclass(frozen=True)
class UnfinishedSCF:
    """The occupied orbitals that each start of an SCF has reached, by the start's name; see `Steering`."""

    reached: dict[str, Array] = field(default_factory=dict)


SCF_ORBITALS = Stage("scf orbitals", Orbitals)
UNFINISHED_SCF = Stage("unfinished scf", UnfinishedSCF)


def saved_scf(
    workspace: Workspace, site: Site, molecule: Molecule, method: Hashable, solve: Callable[[Steering], Orbitals]
) -> Orbitals:
    """All SCF orbitals of a site: from a file, or else from `solve`, which goes on where a stopped job left off.

    `molecule` has the site's atoms with the basis and the fitting that the SCF uses, and `method` stands for all else
    about `solve` that decides its result.
    """
    fragment, checkpoints = site.fragment, workspace.checkpoints
    settings = Steering(fragment.scf.level_shift if fragment.scf else None, site.guess)
    state = fragment.charge, fragment.multiplicity
    key = key_of(method, anywhere(molecule), *state, settings.level_shift, settings.guess)
    label = key.digest, site.shape  # a digest leaves out the coordinates

    def compute() -> Orbitals:
        progress = checkpoints.load(UNFINISHED_SCF, label) or UnfinishedSCF()
        earlier = dict(progress.reached)
        cycles, saved_at = 0, monotonic()

        def observe(start: str, occupied: Array, gradient: float) -> None:
            nonlocal cycles, saved_at
            progress.reached[start] = occupied
            cycles += 1
            if monotonic() - saved_at >= SAVING_SECONDS:
                checkpoints.save(UNFINISHED_SCF, label, progress)
                saved_at = monotonic()
            if molecule.functions > LARGE:
                workspace.report(f"{fragment.name}: SCF cycle {cycles}, gradient {gradient:.1e}")

        if earlier:
            workspace.report(f"{fragment.name}: the SCF goes on from its saved orbitals")
        elif fragment.scf and site.guess is not None:
            workspace.report(f"{fragment.name}: the SCF descends from the orbitals of {fragment.scf.guess}")
        try:
            return solve(replace(settings, reached=earlier, observe=observe))
        except (Stopped, KeyboardInterrupt):
            if cycles:
                checkpoints.save(UNFINISHED_SCF, label, progress)
            raise

    return checkpoints.saved_or_computed(SCF_ORBITALS, key, compute)
