"""Terms of an exciton Hamiltonian that come from the molecules' densities alone, without any group being solved."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from xrsolve.excitons.basis import SINGLET, Basis
from xrsolve.excitons.lattice import Elements
from xrsolve.numerics.arrays import Array


class ClassicalTerms(Protocol):
    """A source of such terms, in hartree. An array over molecules has room for the most states that any of them has.

    In a crystal, the first molecule of a pair is in cell 0, and the second is a later site (see `lattice.py`).
    """

    @property
    def binding(self) -> float:
        """What it adds to the ground state. All other terms count from there."""

    def field(self, kind: str) -> Array:
        """The energy of one excitation of a kind among the other molecules' ground states, as [molecule, bra, ket]."""

    def transfer(self) -> tuple[Array, Array, Array]:
        """The first and the second molecule of some pairs, and their couplings [pair, first's singlet, second's]."""

    def between(self, first: int, first_kind: str, second: int, second_kind: str) -> Array | None:
        """The energy between excitations on two molecules, first < second, as [its bra, its ket, bra, ket], if any."""


class LevelShifts:
    """`ClassicalTerms` that only move the molecules' own levels, by shifts[molecule][kind][state]."""

    binding = 0.0

    def __init__(self, shifts: Sequence[Mapping[str, Array]]) -> None:
        self._shifts = shifts

    def field(self, kind: str) -> Array:
        most = max(len(shifts[kind]) for shifts in self._shifts)
        return np.array([np.diag(np.pad(shifts[kind], (0, most - len(shifts[kind])))) for shifts in self._shifts])

    def transfer(self) -> tuple[Array, Array, Array]:
        most = max(len(shifts[SINGLET]) for shifts in self._shifts)
        return np.zeros(0, int), np.zeros(0, int), np.zeros((0, most, most))

    def between(self, first: int, first_kind: str, second: int, second_kind: str) -> None:
        return None


def classical_matrix(terms: ClassicalTerms, basis: Basis) -> csr_array:
    """The lattice matrix of these terms over the products of `basis`.

    A pair of excitations gets only the energy between the two. The `field` of each comes with its motion.
    """
    total = _within_pairs(terms, basis)
    if kind := basis.manifold.lone:
        field = terms.field(kind)
        numbers = np.full(field.shape[:2], -1)  # of products, [molecule, state]
        for k, excitations in enumerate(basis.products):
            if len(excitations) == 1:
                numbers[excitations[0].molecule, excitations[0].state] = k
        total += basis.matrix(_scattered(field, numbers, numbers, np.zeros(len(field), int)))
        if kind == SINGLET:
            first, second, couplings = terms.transfer()
            cells, second = np.divmod(second, len(numbers))
            values, rows, columns, cells = _scattered(couplings, numbers[first], numbers[second], cells)
            total += basis.matrix(Elements(values, rows, columns, cells))
            total += basis.matrix(Elements(values, columns, rows, -cells))
    return total


def _within_pairs(terms: ClassicalTerms, basis: Basis) -> csr_array:
    """The matrix of the energy between the two ions, or the two triplets, of each product."""
    values, rows, columns = [], [], []
    for row, excitations in enumerate(basis.products):
        if len(excitations) != 2:
            continue
        low, high = sorted(excitations)
        block = terms.between(low.molecule, low.kind, high.molecule, high.kind)
        for (a, b), energy in np.ndenumerate(block[low.state, :, high.state]) if block is not None else ():
            ket = tuple(half._replace(state=a if half is low else b) for half in excitations)
            if ket in basis.numbers:
                values.append(energy)
                rows.append(row)
                columns.append(basis.numbers[ket])
    return basis.matrix(
        Elements(np.array(values), np.array(rows, int), np.array(columns, int), np.zeros(len(rows), int))
    )


def _scattered(blocks: Array, rows: Array, columns: Array, cells: Array) -> Elements:
    """The elements blocks[k, a, b] at (rows[k, a], columns[k, b]) of cells[k], except where either index is -1."""
    rows, columns, cells = np.broadcast_arrays(
        rows[:, :, None], columns[:, None], cells.astype(np.int32)[:, None, None]
    )
    exists = (rows >= 0) & (columns >= 0)
    return Elements(blocks[exists], rows[exists], columns[exists], cells[exists])
