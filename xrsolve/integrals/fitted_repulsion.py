"""The `Repulsion` by density fitting, which also gives the plain, or undressed, Hamiltonian of the active orbitals.

One pass over the three-index integrals (see `three_index.py`) serves both. It leaves two sets of factors B[P, p, q]:

- Those among the occupied orbitals, inactive or active. They give total energies, and are in double precision.
- Those from the occupied to the active and virtual orbitals. They serve only the dressing, which adds a
  thousandth of the energy, and most of the work is on them. So a large molecule has them in single precision.

The Coulomb field between two virtual orbitals is in neither set. For that, a large molecule keeps as many of the
integrals as the memory allows (see `kept_integrals.py`), and the rest are made again.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from weakref import finalize

import numpy as np

from xrsolve.integrals.excitations import HELD_SHARE, ExcitationIntegrals, OrbitalsByRole, Report
from xrsolve.integrals.kept_integrals import KEPT_BYTES, KeptIntegrals
from xrsolve.integrals.molecule import Integrals, Molecule
from xrsolve.integrals.natural_auxiliary import compress
from xrsolve.integrals.occupied_factors import OccupiedFactors
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.integrals.pyscf_molecule import bare_mole, fitting_basis, norms_of
from xrsolve.integrals.scratch import runs, scratch_matrix
from xrsolve.integrals.three_index import BLOCK_ELEMENTS, ThreeIndex, half_transformed
from xrsolve.numerics.arrays import Array, flushed
from xrsolve.numerics.parallel import parallel_map, parallel_stream

SINGLE_FROM = 1e7  # elements of B; fewer take under a second in double precision, so single would gain nothing


@dataclass(frozen=True)
class _Factors:
    """What the pass leaves. `excited` is B[P, (occupied, unfilled orbital)], in memory or in one of the `files`."""

    integrals: ThreeIndex
    kept: list[KeptIntegrals]  # those of the first runs of auxiliary functions
    occupied: OccupiedFactors
    excited: Any
    files: ExitStack


class FittedRepulsion:
    """The fitted repulsion over a molecule's `orbitals`. What does not fit into `memory` bytes goes to TMPDIR."""

    def __init__(self, molecule: Molecule, orbitals: OrbitalsByRole, memory: float, report: Report) -> None:
        self.orbitals = orbitals
        self._molecule = molecule
        self._mole = bare_mole(molecule)
        self._memory = HELD_SHARE * memory
        self._report = report
        self._coefficients = orbitals.every / norms_of(self._mole)[:, None]
        self._inactive = orbitals.inactive.shape[1]
        self._active = orbitals.active.shape[1]
        self._occupied = self._inactive + self._active
        self._unfilled = self._coefficients.shape[1] - self._inactive

    def plain_integrals(self) -> Integrals:
        """The Hamiltonian over the active orbitals, with the inactive ones folded in."""
        overlap, one_body = one_electron(self._molecule, self.orbitals.occupied)
        return Integrals.folded(self._molecule, overlap, one_body, *self._factors.occupied.repulsion(self._inactive))

    def field(self, active_density: Array) -> Array:
        density = 2 * np.eye(self._occupied)
        density[self._inactive :, self._inactive :] = active_density
        factors = self._factors
        coulomb = factors.integrals.coulomb(
            factors.occupied.contracted(density), factors.kept, partial(self._report, "Coulomb field")
        )
        return self._coefficients.T @ coulomb @ self._coefficients - self._exchange(active_density) / 2

    @contextmanager
    def excitations(self, holes: Array, particles: Array, gaps: Array) -> Iterator[ExcitationIntegrals]:
        excited, files = self._factors.excited, self._factors.files
        del self._factors  # they are overwritten below
        with files:
            self._turn(excited, holes, particles)
            rows = compress(excited, gaps, self._active, partial(self._report, "natural auxiliary functions"))
            yield FactorProducts(excited, rows, particles.shape[1])

    @cached_property
    def _factors(self) -> _Factors:
        """Make the pass over the three-index integrals, and fit them."""
        integrals = ThreeIndex(self._mole, fitting_basis(self._molecule, self._mole))
        width = self._occupied * self._unfilled
        precision = _precision_for(integrals.count * width)
        files = ExitStack()
        finalize(self, files.close)
        among_occupied = np.empty((integrals.count, self._occupied * (self._occupied + 1) // 2))
        room = self._memory - among_occupied.nbytes
        excited = files.enter_context(scratch_matrix(integrals.count, width, room, precision))

        kept: list[KeptIntegrals] = []
        if precision is np.float64:  # a small molecule's second pass is quick, and is not rounded
            room = 0.0
        elif isinstance(excited, np.ndarray):
            room -= excited.nbytes

        def transform(rows: slice, packed: Array) -> KeptIntegrals | None:
            # Rounding must wait until here: nearly dependent basis functions have large coefficients, which cancel.
            half = half_transformed(packed, self._coefficients[:, : self._occupied])
            over_orbitals = (half.reshape(-1, half.shape[2]) @ self._coefficients).reshape(*half.shape[:2], -1)
            among_occupied[rows] = OccupiedFactors.packed(over_orbitals[:, :, : self._occupied])
            excited[rows] = flushed(over_orbitals[:, :, self._inactive :], precision).reshape(len(half), width)
            return KeptIntegrals.of(packed) if room > 0 else None

        for rows, run in integrals.map(transform):
            if run and room > 0:
                kept.append(run)
                room -= run.nbytes
            self._report("integrals", rows.stop / integrals.count)
        integrals.fit_in_place(among_occupied)
        integrals.fit_in_place(excited, partial(self._report, "fitting"))
        return _Factors(integrals, kept, OccupiedFactors(among_occupied), excited, files)

    def _exchange(self, active_density: Array) -> Array:
        """K[p, q] = sum B[P, i, p] D[i, j] B[P, j, q] over all orbitals, where D is 2 for an inactive orbital."""
        factors, inactive = self._factors, self._inactive
        precision = factors.excited.dtype
        occupations, natural = np.linalg.eigh(active_density / 2)
        active_root = (natural * np.sqrt(occupations.clip(0))).T  # its square is half the density
        count = inactive + self._unfilled

        def part_of(rows: slice) -> Array:
            occupied = factors.occupied.unpacked(rows)
            scaled = np.empty((len(occupied), self._occupied, count), precision)
            scaled[:, :, :inactive] = flushed(occupied[:, :, :inactive], precision)
            scaled[:, :, inactive:] = factors.excited[rows].reshape(len(scaled), self._occupied, self._unfilled)
            for block in (scaled, occupied):
                block[:, inactive:] = active_root.astype(block.dtype) @ block[:, inactive:]
            part = _squared(scaled).astype(float)
            part[: self._occupied, : self._occupied] = _squared(occupied)  # the largest elements, in double precision
            return part

        auxiliary = factors.integrals.count
        elements = max(self._occupied * count, 1)
        half_exchange = np.zeros((count, count))
        for part in parallel_stream(
            part_of, runs(0, auxiliary, BLOCK_ELEMENTS / elements), auxiliary * elements * count
        ):
            half_exchange += part
        return 2 * half_exchange

    def _turn(self, excited: Any, holes: Array, particles: Array) -> None:
        """Overwrite the first columns of the `excited` factors with B[P, (i, a)] over these holes and particles."""
        hole_turn = np.ascontiguousarray(flushed(holes.T, excited.dtype))
        particle_turn = flushed(particles, excited.dtype)
        auxiliary, width = excited.shape

        def turn(rows: slice) -> None:
            count = rows.stop - rows.start
            over_holes = hole_turn @ excited[rows].reshape(count, self._occupied, self._unfilled)
            turned = (over_holes.reshape(-1, self._unfilled) @ particle_turn).reshape(count, -1)
            excited[rows, : turned.shape[1]] = turned

        parallel_map(turn, runs(0, auxiliary, BLOCK_ELEMENTS / max(width, 1)), 2.0 * auxiliary * width * self._unfilled)


def fitted_bytes(molecule: Molecule, inactive: int, active: int) -> tuple[float, float]:
    """The bytes that a `FittedRepulsion` over this many orbitals must hold, and the further ones that it would like."""
    auxiliary = auxiliary_count(molecule)
    occupied = inactive + active
    excited = auxiliary * occupied * (molecule.functions - inactive)
    precision = _precision_for(excited)
    metric = 3 * auxiliary**2  # with its factor and the inverse of that; the natural functions later take as much
    kept = KEPT_BYTES * auxiliary * molecule.functions**2 / 2 if precision is np.float32 else 0.0
    return 8.0 * (metric + auxiliary * occupied**2 / 2), np.dtype(precision).itemsize * excited + kept


def auxiliary_count(molecule: Molecule) -> int:
    """The number of functions in a molecule's fitting basis."""
    return sum(shell.size(molecule.cartesian) for symbol in molecule.symbols for shell in molecule.fitting[symbol])


def _squared(factors: Array) -> Array:
    """The matrix sum over P and i of factors[P, i, p] factors[P, i, q]."""
    stacked = factors.reshape(-1, max(factors.shape[2], 1))
    return stacked.T @ stacked


def _precision_for(factors: int) -> type:
    """The type of number for this many factors from the occupied to the unfilled orbitals."""
    return np.float32 if factors >= SINGLE_FROM else np.float64


@dataclass(frozen=True)
class FactorProducts:
    """`ExcitationIntegrals` that are multiplied out on demand, from the first `rows` of the factors B[P, (i, a)]."""

    factors: Any
    rows: int
    particle_count: int

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        count = self.particle_count
        right = self.factors[: self.rows, second.start * count : second.stop * count]
        left = right if first == second else self.factors[: self.rows, first.start * count : first.stop * count]
        if particles != slice(None):
            left = left.reshape(len(left), -1, count)[:, :, particles].reshape(len(left), -1)
        return (left.T @ right).reshape(first.stop - first.start, -1, second.stop - second.start, count)
