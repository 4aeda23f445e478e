"""The repulsion integrals (ia|jb) that excite two electrons out of the occupied orbitals, exact or fitted.

They are what second-order perturbation theory needs. Holes i, j are any orbitals within the span of the occupied
ones, and particles a, b any orbitals at all. Orbitals are columns over basis functions of unit norm.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol

import numpy as np
from pyscf import ao2mo, lib, scf

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS, WORKING_BYTES, fitting_basis, mole_of, norms_of
from xrsolve.integrals.scratch import runs, scratch_file, scratch_matrix
from xrsolve.integrals.three_index import BLOCK_ELEMENTS, ThreeIndex, half_transformed
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, parallel_stream, thread_count

Report = Callable[[str, float], None]  # a stage, and the share of it that is done

HELD_SHARE = 0.6  # of the memory, for the integrals; the rest is for the blocks that are worked on


class ExcitationIntegrals(Protocol):
    """`field` is J - K / 2 of the occupied orbitals' density, over the basis functions."""

    field: Array

    def transform(self, holes: Array, particles: Array) -> None:
        """Choose the orbitals, once: holes[occupied orbital, i] and particles[basis function, a]."""

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        """(ia|jb) as [i, a, j, b], for the holes i of `first` and j of `second`, these `particles` a, and all b."""


@contextmanager
def excitation_integrals(
    molecule: Molecule, occupied: Array, occupations: Array, memory: float, report: Report
) -> Iterator[ExcitationIntegrals]:
    """For orthonormal `occupied` orbitals. What does not fit into `memory` bytes goes to TMPDIR."""
    with ExitStack() as files:
        kind = _Fitted if molecule.fitting else _Exact
        yield kind(molecule, occupied, occupations, HELD_SHARE * memory, files, report)


class _Exact:
    """Keeps the matrix [(i, a), (j, b)]."""

    def __init__(
        self, molecule: Molecule, occupied: Array, occupations: Array, memory: float, files: ExitStack, report: Report
    ) -> None:
        self._mole = mole = mole_of(molecule, sum(molecule.nuclear_charges), 0)
        self._norms, self._memory, self._files, self._report = norms_of(mole)[:, None], memory, files, report
        self._occupied, self._threads = occupied / self._norms, thread_count(float(mole.nao) ** 4)
        density = (self._occupied * occupations) @ self._occupied.T
        report("Fock matrix", 0.0)
        with lib.with_omp_threads(self._threads):
            small = mole.nao <= HELD_FUNCTIONS and mole.nao**4 <= memory / 2
            self._held = mole.intor("int2e", aosym="s8") if small else None
            if small:
                coulomb, exchange = scf.hf.dot_eri_dm(self._held, density, hermi=1)
            else:
                coulomb, exchange = scf.hf.SCF(mole).get_jk(mole, density)
        self.field = (coulomb - exchange / 2) / self._norms / self._norms.T

    def transform(self, holes: Array, particles: Array) -> None:
        self._report("integrals", 0.0)
        orbitals, self._particles = [self._occupied @ holes, particles / self._norms] * 2, particles.shape[1]
        pairs, functions = holes.shape[1] * self._particles, self._mole.nao
        with lib.with_omp_threads(self._threads):
            if self._held is not None and 8.0 * pairs * (pairs + functions**2 / 2) <= self._memory / 2:
                self._matrix: Any = ao2mo.general(self._held, orbitals, compact=False)
            else:
                self._held, file = None, self._files.enter_context(scratch_file())
                megabytes = min(self._memory, WORKING_BYTES) / 2e6
                ao2mo.general(self._mole, orbitals, file, compact=False, max_memory=megabytes, ioblk_size=megabytes / 8)
                self._matrix = file["eri_mo"]
        self._held = None

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        count = self._particles
        start, stop, _ = particles.indices(count)
        columns = slice(second.start * count, second.stop * count)
        rows = [self._matrix[i * count + start : i * count + stop, columns] for i in range(first.start, first.stop)]
        return np.reshape(rows, (len(rows), stop - start, -1, count))


class _Fitted:
    """Keeps the factors B, with a row for each auxiliary function: first as [P, (i, n)], then as [P, (i, a)]."""

    def __init__(
        self, molecule: Molecule, occupied: Array, occupations: Array, memory: float, files: ExitStack, report: Report
    ) -> None:
        mole = mole_of(molecule, sum(molecule.nuclear_charges), 0)
        self._norms, self._report = norms_of(mole)[:, None], report
        integrals, orbitals = ThreeIndex(mole, fitting_basis(molecule, mole)), occupied / self._norms
        self._factors = files.enter_context(scratch_matrix(integrals.count, orbitals.size, memory))
        for rows, half in integrals.map(lambda _, packed: half_transformed(packed, orbitals)):
            self._factors[rows] = half.reshape(len(half), -1)
            report("integrals", rows.stop / integrals.count)
        functions, count = orbitals.shape

        def fit(i: int) -> tuple[Array, Array]:
            """Turn one orbital's integrals into factors. Returns its parts of K and of the density."""
            columns = slice(i * functions, (i + 1) * functions)
            self._factors[:, columns] = factors = integrals.fitted(self._factors[:, columns])
            return occupations[i] * (factors.T @ factors), occupations[i] * (factors @ orbitals[:, i])

        exchange, density = np.zeros((functions, functions)), np.zeros(integrals.count)
        for done, parts in enumerate(parallel_stream(fit, range(count), integrals.count**2 * orbitals.size), 1):
            exchange, density = exchange + parts[0], density + parts[1]
            report("exchange", done / count)
        self.field = (
            (integrals.coulomb(density, partial(report, "Coulomb field")) - exchange / 2) / self._norms / self._norms.T
        )

    def transform(self, holes: Array, particles: Array) -> None:
        (functions, self._particles), (count, width) = particles.shape, self._factors.shape
        turn, particles = np.ascontiguousarray(holes.T), particles / self._norms

        def rotate(rows: slice) -> None:
            half = np.matmul(turn, self._factors[rows].reshape(-1, len(holes), functions))
            factors = (half.reshape(-1, functions) @ particles).reshape(len(half), -1)
            self._factors[rows, : factors.shape[1]] = factors

        parallel_map(rotate, runs(0, count, BLOCK_ELEMENTS / width), 2.0 * count * width * functions)

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        count = self._particles
        right = self._factors[:, second.start * count : second.stop * count]
        left = right if first == second else self._factors[:, first.start * count : first.stop * count]
        if particles != slice(None):
            left = left.reshape(len(left), -1, count)[:, :, particles].reshape(len(left), -1)
        return (left.T @ right).reshape(first.stop - first.start, -1, second.stop - second.start, count)
