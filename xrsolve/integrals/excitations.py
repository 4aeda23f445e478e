"""The repulsion integrals (ia|jb) that excite two electrons out of the occupied orbitals, exact or fitted.

Second-order perturbation theory needs these and the Fock matrix. Holes i, j are any orbitals within the span of the
occupied ones, and particles a, b any orbitals at all. Orbitals are columns over basis functions of unit norm.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol

import numpy as np
from pyscf import ao2mo, lib, scf

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS, WORKING_BYTES
from xrsolve.integrals.pyscf_molecule import bare_mole, fitting_basis, norms_of
from xrsolve.integrals.scratch import runs, scratch_file, scratch_matrix
from xrsolve.integrals.three_index import BLOCK_ELEMENTS, ThreeIndex, half_transformed
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, parallel_stream, thread_count

Report = Callable[[str, float], None]  # hears the name of a stage, and the share of it that is done

HELD_SHARE = 0.6  # of the memory, for the integrals; the rest is for the blocks that are worked on


class ExcitationIntegrals(Protocol):
    """A store of the integrals (ia|jb), which is used in three steps.

    First comes `field`, the matrix J - K / 2 of the occupied orbitals' density over the basis functions. With it, the
    caller chooses its orbitals and calls `transform`. Then any thread may ask for any `block`.
    """

    field: Array

    def transform(self, holes: Array, particles: Array) -> None:
        """Choose the orbitals, once: holes[occupied orbital, i] and particles[basis function, a]."""

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        """The integrals as [i, a, j, b], for holes i of `first` and j of `second`, these `particles` a, and all b."""


@contextmanager
def excitation_integrals(
    molecule: Molecule, occupied: Array, occupations: Array, memory: float, report: Report
) -> Iterator[ExcitationIntegrals]:
    """Open the integrals of orthonormal occupied[basis function, orbital] that hold these `occupations` of electrons.

    What does not fit into `memory` bytes goes to TMPDIR, until the context ends.
    """
    with ExitStack() as files:
        kind = _Fitted if molecule.fitting else _Exact
        yield kind(molecule, occupied, occupations, HELD_SHARE * memory, files, report)


class _Exact:
    """Exact integrals, kept as the matrix [(i, a), (j, b)] in memory or in a file."""

    def __init__(
        self, molecule: Molecule, occupied: Array, occupations: Array, memory: float, files: ExitStack, report: Report
    ) -> None:
        self._mole = mole = bare_mole(molecule)
        self._memory = memory
        self._files = files
        self._report = report
        self._norms = norms_of(mole)[:, None]
        self._occupied = occupied / self._norms
        self._threads = thread_count(float(mole.nao) ** 4)
        density = (self._occupied * occupations) @ self._occupied.T
        report("Fock matrix", 0.0)
        with lib.with_omp_threads(self._threads):
            small = mole.nao <= HELD_FUNCTIONS and mole.nao**4 <= memory / 2  # functions^4 / 8 numbers of 8 bytes
            self._ao_integrals = mole.intor("int2e", aosym="s8") if small else None
            if small:
                coulomb, exchange = scf.hf.dot_eri_dm(self._ao_integrals, density, hermi=1)
            else:
                coulomb, exchange = scf.hf.SCF(mole).get_jk(mole, density)
        self.field = (coulomb - exchange / 2) / self._norms / self._norms.T

    def transform(self, holes: Array, particles: Array) -> None:
        self._report("integrals", 0.0)
        self._particles = particles.shape[1]
        orbitals = [self._occupied @ holes, particles / self._norms] * 2  # for i, a, j and b
        pairs = holes.shape[1] * self._particles
        bytes_in_memory = 8.0 * pairs * (pairs + self._mole.nao**2 / 2)  # the matrix, and the half-transformed one
        with lib.with_omp_threads(self._threads):
            if self._ao_integrals is not None and bytes_in_memory <= self._memory / 2:
                self._matrix: Any = ao2mo.general(self._ao_integrals, orbitals, compact=False)
            else:
                self._ao_integrals = None
                file = self._files.enter_context(scratch_file())
                megabytes = min(self._memory, WORKING_BYTES) / 2e6
                ao2mo.general(self._mole, orbitals, file, compact=False, max_memory=megabytes, ioblk_size=megabytes / 8)
                self._matrix = file["eri_mo"]
        self._ao_integrals = None

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        count = self._particles
        start, stop, _ = particles.indices(count)
        columns = slice(second.start * count, second.stop * count)
        rows = [self._matrix[i * count + start : i * count + stop, columns] for i in range(first.start, first.stop)]
        return np.reshape(rows, (len(rows), stop - start, -1, count))


class _Fitted:
    """Fitted integrals, kept as their factors B (see `three_index.py`) with a row for each auxiliary function P.

    The matrix is first [P, (occupied orbital, basis function)], and `transform` overwrites it with [P, (i, a)].
    """

    def __init__(
        self, molecule: Molecule, occupied: Array, occupations: Array, memory: float, files: ExitStack, report: Report
    ) -> None:
        mole = bare_mole(molecule)
        self._norms = norms_of(mole)[:, None]
        orbitals = occupied / self._norms
        integrals = ThreeIndex(mole, fitting_basis(molecule, mole))
        self._factors = files.enter_context(scratch_matrix(integrals.count, orbitals.size, memory))
        for rows, half in integrals.map(lambda _, packed: half_transformed(packed, orbitals)):
            self._factors[rows] = half.reshape(len(half), -1)
            report("integrals", rows.stop / integrals.count)
        functions, count = orbitals.shape

        def fit(i: int) -> tuple[Array, Array]:
            """Turn the integrals of orbital i into factors, and return its parts of K and of the fitted density."""
            columns = slice(i * functions, (i + 1) * functions)
            self._factors[:, columns] = factors = integrals.fitted(self._factors[:, columns])
            return occupations[i] * (factors.T @ factors), occupations[i] * (factors @ orbitals[:, i])

        exchange = np.zeros((functions, functions))
        density = np.zeros(integrals.count)
        parts = parallel_stream(fit, range(count), integrals.count**2 * orbitals.size)
        for done, (exchange_part, density_part) in enumerate(parts, 1):
            exchange += exchange_part
            density += density_part
            report("exchange", done / count)
        coulomb = integrals.coulomb(density, partial(report, "Coulomb field"))
        self.field = (coulomb - exchange / 2) / self._norms / self._norms.T

    def transform(self, holes: Array, particles: Array) -> None:
        functions, self._particles = particles.shape
        auxiliary, width = self._factors.shape
        turn = np.ascontiguousarray(holes.T)
        particles = particles / self._norms

        def rotate(rows: slice) -> None:
            half = np.matmul(turn, self._factors[rows].reshape(-1, len(holes), functions))
            factors = (half.reshape(-1, functions) @ particles).reshape(len(half), -1)
            self._factors[rows, : factors.shape[1]] = factors

        parallel_map(rotate, runs(0, auxiliary, BLOCK_ELEMENTS / width), 2.0 * auxiliary * width * functions)

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        count = self._particles
        right = self._factors[:, second.start * count : second.stop * count]
        left = right if first == second else self._factors[:, first.start * count : first.stop * count]
        if particles != slice(None):
            left = left.reshape(len(left), -1, count)[:, :, particles].reshape(len(left), -1)
        return (left.T @ right).reshape(first.stop - first.start, -1, second.stop - second.start, count)
