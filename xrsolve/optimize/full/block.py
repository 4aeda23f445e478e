"""H among the whole system's determinants of one irrep, with what Davidson's method needs to find its roots.

The determinants of lowest energy are called *leading*. H is diagonalized among them, which gives the guesses and the
preconditioner. They come in whole *configurations*, all determinants with the same orbital occupations, so that their
eigenvectors have a definite spin. Vectors are the rows of an array [vector, determinant of the block].
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyscf.fci import direct_spin1

from xrsolve.fragment.determinants import layout_of, sector_size
from xrsolve.fragment.eigenstates import SMALLEST_DENOMINATOR
from xrsolve.fragment.fci import determinant_energies, one_fragment_operator
from xrsolve.fragment.operators import Contracted
from xrsolve.fragment.spin import drop_higher_spins, spin_lowered, spin_raised
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import occupations
from xrsolve.numerics.arrays import Array, eigh_within
from xrsolve.numerics.davidson import floored
from xrsolve.numerics.hashing import scrambled
from xrsolve.numerics.parallel import parallel_ranges
from xrsolve.xr.terms import Hamiltonian

# The number of leading determinants is LEADING + LEADING_PER_ROOT for each wanted root. More save iterations, but their
# diagonalization grows with the cube; 300 take 10 ms.
LEADING = 250
LEADING_PER_ROOT = 30
# The length of the random part of a guess. It gives the guess some overlap with every state, so that Davidson's method
# can find lower states of a symmetry that is not declared, or with another distribution of charge.
NOISE = 0.1
SEED = 1930


class _Leading(NamedTuple):
    """The eigenstates of H among the leading determinants."""

    determinants: Array
    levels: Array  # ascending, in hartree
    excesses: Array  # S^2 - M (M + 1) of each state, or 0 for all if any spin is wanted
    vectors: Array  # [determinant, state]


class IrrepBlock:
    """The determinants of one `irrep`, among which so many `roots` may be wanted; with `pure`, only those with S = M.

    `operator` is H over all orbitals, and `diagonal` its diagonal as a CI vector. `places` are those of the block's
    determinants in a CI vector, and `count` is the number of its states that may become roots.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, operator: Contracted, diagonal: Array, irrep: int, roots: int, pure: bool
    ) -> None:
        self._hamiltonian = hamiltonian
        self._operator = operator
        self._irrep = irrep
        self._roots = roots
        orbitals = operator.parts[0].family.orbitals
        alpha, beta = hamiltonian.total
        self._layout = layout_of(orbitals, (alpha, beta))
        self.places = np.flatnonzero(self._layout.mask(irrep))
        self._diagonal = diagonal[self.places]
        self._has_unwanted_spins = pure and sector_size(len(orbitals), (alpha + 1, beta - 1)) > 0
        self.count = len(self.places)
        if self._has_unwanted_spins:
            self.count -= int(layout_of(orbitals, (alpha + 1, beta - 1)).sizes[irrep])

    @property
    def levels(self) -> Array:
        """The ascending eigenvalues of H among the leading determinants, of the wanted spin and in hartree."""
        return self._leading.levels[self._leading.excesses == 0]

    def apply(self, rows: Array, penalty: float = 0.0) -> Array:
        """Each row times H + penalty * (S^2 - M (M + 1)), without the constant."""
        states = self._states(rows)
        flops = self._operator.flops(states.sector, len(rows), len(rows))
        parts = parallel_ranges(lambda start, stop: self._operator.images(states[start:stop]).rows, len(rows), flops)
        images = np.vstack(parts)
        if penalty and (raised := spin_raised(states)) is not None:
            images += spin_lowered(raised, penalty).rows
        return images[:, : len(self.places)]

    def spin_excesses(self, rows: Array) -> Array:
        """The matrix of S^2 - M (M + 1) between the rows."""
        raised = spin_raised(self._states(rows))
        return np.zeros((len(rows), len(rows))) if raised is None else raised.overlaps(raised)

    def of_wanted_spin(self, rows: Array) -> Array:
        """The rows without their parts of any spin that is not wanted."""
        if not self._has_unwanted_spins:
            return rows
        states = self._states(rows)
        drop_higher_spins(states)
        return states.rows[:, : len(self.places)]

    def precondition(self, residual: Array, energy: float, penalty: float = 0.0) -> Array:
        """An approximation to (H - energy)^-1 residual: exact among the leading determinants, and diagonal beyond."""
        leading, levels, excesses, vectors = self._leading
        levels = levels + penalty * excesses
        correction = residual / floored(self._diagonal - energy, SMALLEST_DENOMINATOR)
        correction[leading] = vectors @ (residual[leading] @ vectors / floored(levels - energy, SMALLEST_DENOMINATOR))
        return correction

    def guesses(self, first: int, stop: int) -> Array:
        """Guesses for a range of the block's lowest states: eigenvectors among the leading determinants, plus noise.

        The noise has the same weight on each decade of determinants, counted from the lowest.
        """
        leading, _, excesses, vectors = self._leading
        guesses = np.zeros((stop - first, len(self.places)))
        if len(leading) < len(self.places):
            noise = np.random.default_rng([SEED, first]).standard_normal(guesses.shape)
            guesses[:, self._by_energy] = noise / np.sqrt(np.arange(1, len(self.places) + 1))
            guesses *= NOISE / np.linalg.norm(guesses, axis=1, keepdims=True)
        eigenvectors = vectors.T[excesses == 0][first:stop]
        guesses[: len(eigenvectors), leading] += eigenvectors
        return guesses

    def _states(self, rows: Array) -> States:
        """A copy of the rows as `States`."""
        states = States.zeros(self._layout, np.full(len(rows), self._irrep))
        states.rows[:, : len(self.places)] = rows
        return states

    @cached_property
    def _by_energy(self) -> Array:
        """The block's determinants in the order of their diagonal elements."""
        return np.argsort(self._diagonal, kind="stable")

    @cached_property
    def _leading(self) -> _Leading:
        leading = self._lowest_configurations(LEADING + LEADING_PER_ROOT * self._roots)
        matrix = self._matrix(self._hamiltonian, leading)
        if not self._has_unwanted_spins:
            levels, vectors = np.linalg.eigh(matrix)
            return _Leading(leading, levels, np.zeros(len(levels)), vectors)
        excesses, by_spin = np.linalg.eigh(self._matrix(self._hamiltonian.spin_excess, leading))
        excesses = excesses.round()
        levels, mixing = eigh_within(by_spin.T @ matrix @ by_spin, excesses)
        return _Leading(leading, levels, (excesses @ mixing**2).round(), by_spin @ mixing)

    def _lowest_configurations(self, count: int) -> Array:
        """The ascending determinants of the lowest configurations that have at least `count` of them, if any do."""
        orbitals = len(self._layout.orbitals)
        # With a random key for each orbital, determinants of one configuration have the same sum of keys.
        alpha, beta = (occupations(orbitals, n) @ scrambled(np.arange(orbitals)) for n in self._layout.sector)
        keys = np.add.outer(alpha, beta).ravel()[self.places]
        lowest = np.array(list(dict.fromkeys(keys[self._by_energy[:count]].tolist())))
        members = np.flatnonzero(np.isin(keys, lowest))
        is_member = keys[members] == lowest[:, None]  # [configuration, determinant]
        needed = np.searchsorted(np.cumsum(is_member.sum(axis=1)), count) + 1
        return members[is_member[:needed].any(axis=0)]

    def _matrix(self, operator: Hamiltonian, chosen: Array) -> Array:
        """The dense matrix of an operator among some ascending determinants of the block."""
        integrals = operator.one_body, operator.two_body
        sector = self._layout.sector
        diagonal = determinant_energies(*integrals, sector).ravel()
        ranking = np.ones(len(diagonal))  # PySCF takes the determinants for which this is least
        ranking[self.places[chosen]] = 0.0
        places, matrix = direct_spin1.pspace(*integrals, len(operator.one_body), sector, ranking, len(chosen))
        np.fill_diagonal(matrix, diagonal[places])
        order = np.argsort(places)
        return matrix[np.ix_(order, order)]


def irrep_blocks(hamiltonian: Hamiltonian, roots: int, pure: bool) -> list[IrrepBlock]:
    """The blocks of all irreps that have a state of the wanted spin. `roots` and `pure` are as in `IrrepBlock`."""
    orbitals = tuple(irrep for irreps in hamiltonian.fragment_irreps for irrep in irreps)
    integrals = hamiltonian.one_body, hamiltonian.two_body
    operator = one_fragment_operator(orbitals, *integrals, symmetric=True)
    diagonal = determinant_energies(*integrals, hamiltonian.total).ravel()
    irreps = layout_of(orbitals, hamiltonian.total).present
    blocks = (IrrepBlock(hamiltonian, operator, diagonal, irrep, roots, pure) for irrep in irreps)
    return [block for block in blocks if block.count]
