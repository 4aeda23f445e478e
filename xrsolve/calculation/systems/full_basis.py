"""All orbitals of a system and their electron repulsion, for the steps that reach beyond the active orbitals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from time import monotonic

import numpy as np
import scipy.linalg

from xrsolve.calculation.keys import anywhere
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.integrals.exact_repulsion import ExactRepulsion
from xrsolve.integrals.excitations import OrbitalsByRole, Report
from xrsolve.integrals.fitted_repulsion import FittedRepulsion
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import chemical_core
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.spaces import OrbitalSpaces

REPORT_SECONDS = 3.0  # between two lines of progress


@dataclass(frozen=True)
class FullBasis:
    """A `molecule` and all of its orbitals."""

    molecule: Molecule
    spaces: OrbitalSpaces
    chemical_cores: Array  # [basis function, orbital]: the inactive orbitals that are not usually correlated
    repulsion: Callable[[], ExactRepulsion | FittedRepulsion]  # made at the first call, and the same at every later one
    report: Report  # shows the progress of work in this basis, every few seconds

    @classmethod
    def of(cls, workspace: Workspace, molecule: Molecule, spaces: OrbitalSpaces, chemical_cores: Array) -> "FullBasis":
        """The basis whose integrals are made within the workspace's memory, when they are first needed."""
        report = _now_and_then(workspace.report, f"dynamic correlation in {molecule.functions} functions")

        @cache
        def repulsion() -> ExactRepulsion | FittedRepulsion:
            orbitals = OrbitalsByRole(spaces.inactive, spaces.active, spaces.virtual)
            kind = FittedRepulsion if molecule.fitting else ExactRepulsion
            return kind(molecule, orbitals, workspace.memory - PROGRAM_BYTES, report)

        return cls(molecule, spaces, chemical_cores, repulsion, report)

    @classmethod
    def of_molecules(
        cls, workspace: Workspace, sites: Sequence[Site], orbitals: Sequence[Orbitals], spaces: OrbitalSpaces
    ) -> "FullBasis":
        """The basis of separate molecules with these `orbitals` of their own, followed by any ghosts.

        Each molecule's chemical cores are its inactive orbitals of lowest energy.
        """
        cores = [np.zeros((site.functions, 0)) for site in sites]
        for m, (site, isolated) in enumerate(zip(sites, orbitals)):
            ascending = np.argsort(isolated.energies[: site.fragment.frozen_core], kind="stable")
            cores[m] = isolated.coefficients[:, ascending[: chemical_core(molecule_of([site]))]]
        return cls.of(workspace, molecule_of(sites), spaces, scipy.linalg.block_diag(*cores))

    @property
    def key_parts(self) -> tuple[Molecule, OrbitalSpaces, Array]:
        """What stands for the basis in the key of saved work."""
        return anywhere(self.molecule), self.spaces, self.chemical_cores


def _now_and_then(show: Callable[[str], None], title: str) -> Report:
    """A listener that shows a line under this `title`, unless it has done so within REPORT_SECONDS."""
    shown_at = monotonic()

    def report(part: str, share_done: float) -> None:
        nonlocal shown_at
        if monotonic() - shown_at > REPORT_SECONDS:
            show(f"{title}: {part}, {share_done:.0%}")
            shown_at = monotonic()

    return report
