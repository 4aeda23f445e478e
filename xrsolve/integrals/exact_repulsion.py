"""The `Repulsion` from PySCF's exact four-index integrals."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import ao2mo, lib, scf

from xrsolve.integrals.excitations import HELD_SHARE, ExcitationIntegrals, OrbitalsByRole, Report
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS, WORKING_BYTES
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.integrals.scratch import scratch_file
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import thread_count


class ExactRepulsion:
    """The exact repulsion over a molecule's `orbitals`. What does not fit into `memory` bytes goes to TMPDIR."""

    def __init__(self, molecule: Molecule, orbitals: OrbitalsByRole, memory: float, report: Report) -> None:
        self.orbitals = orbitals
        self._mole = bare_mole(molecule)
        self._memory = HELD_SHARE * memory
        self._report = report
        self._norms = norms_of(self._mole)[:, None]
        self._threads = thread_count(float(self._mole.nao) ** 4)

    def field(self, active_density: Array) -> Array:
        self._report("Fock matrix", 0.0)
        inactive, active = self.orbitals.inactive / self._norms, self.orbitals.active / self._norms
        density = 2 * inactive @ inactive.T + active @ active_density @ active.T
        with lib.with_omp_threads(self._threads):
            if self._held is None:
                coulomb, exchange = scf.hf.SCF(self._mole).get_jk(self._mole, density)
            else:
                coulomb, exchange = scf.hf.dot_eri_dm(self._held, density, hermi=1)
        orbitals = self.orbitals.every / self._norms
        return orbitals.T @ (coulomb - exchange / 2) @ orbitals

    @contextmanager
    def excitations(self, holes: Array, particles: Array, gaps: Array) -> Iterator[ExcitationIntegrals]:
        self._report("integrals", 0.0)
        sides = self.orbitals.occupied @ holes, self.orbitals.unfilled @ particles
        orbitals = [side / self._norms for side in sides] * 2  # for i, a, j and b
        bytes_in_memory = 8.0 * gaps.size * (gaps.size + self._mole.nao**2 / 2)  # with the half-transformed integrals
        with ExitStack() as files:
            with lib.with_omp_threads(self._threads):
                held = self._held if bytes_in_memory <= self._memory / 2 else None
                vars(self).pop("_held", None)
                matrix = (
                    self._on_disk(orbitals, files) if held is None else ao2mo.general(held, orbitals, compact=False)
                )
                del held
            yield _Matrix(matrix, particles.shape[1])

    @cached_property
    def _held(self) -> Array | None:
        """All integrals over the basis functions, if they are few enough to hold."""
        functions = self._mole.nao
        fits = functions <= HELD_FUNCTIONS and functions**4 <= self._memory / 2  # functions^4 / 8 numbers of 8 bytes
        return self._mole.intor("int2e", aosym="s8") if fits else None

    def _on_disk(self, orbitals: list[Array], files: ExitStack) -> Any:
        """The matrix [(i, a), (j, b)] over these four sets of orbitals, in a file that lasts as long as `files`."""
        file = files.enter_context(scratch_file())
        megabytes = min(self._memory, WORKING_BYTES) / 2e6
        ao2mo.general(self._mole, orbitals, file, compact=False, max_memory=megabytes, ioblk_size=megabytes / 8)
        return file["eri_mo"]


@dataclass(frozen=True)
class _Matrix:
    """`ExcitationIntegrals` that are kept as the matrix [(i, a), (j, b)], in memory or in a file."""

    matrix: Any
    particle_count: int

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        count = self.particle_count
        start, stop, _ = particles.indices(count)
        columns = slice(second.start * count, second.stop * count)
        rows = [self.matrix[i * count + start : i * count + stop, columns] for i in range(first.start, first.stop)]
        return np.reshape(rows, (len(rows), stop - start, -1, count))
