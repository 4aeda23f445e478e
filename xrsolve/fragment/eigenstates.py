"""A fragment's eigenstates of one total spin S, over the determinants with M = S, found as they are asked for."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from pyscf.fci import direct_spin1

from xrsolve.errors import XRError
from xrsolve.fragment.determinants import Sector, layout_of, sector_size, unsymmetric
from xrsolve.fragment.spin import drop_higher_spins, spin_raised
from xrsolve.fragment.states import States
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import davidson, floored

DENSE_UP_TO = 400  # determinants
EXACT, ROUGH = 1e-6, 1e-3  # residual norms; a rough state is found in single precision
ROUGH_ERROR = 1e-3  # hartree; far more than a rough energy is too high by
MOST_LEADING = 500  # determinants, among which H is inverted to precondition
NOISE = 0.05  # the length of the random part of each guess
SEED = 2019


class OneSpin:
    """The ascending `energies` and their states as `rows`. Those that have been found never change.

    They are `rough` if only the search for low products needs most of them. `apply` multiplies rows by H.
    """

    def __init__(
        self,
        apply: Callable[[Array], Array],
        integrals: tuple[Array, Array],
        diagonal: Array,
        sector: Sector,
        rough: bool,
    ) -> None:
        self._apply, self._integrals, self._diagonal, self._rough = apply, integrals, diagonal.ravel(), rough
        self._layout = layout_of(unsymmetric(orbitals := len(integrals[0])), sector)
        self.count = sector_size(orbitals, sector) - sector_size(orbitals, (sector[0] + 1, sector[1] - 1))
        self.energies, self.rows = np.zeros(0), np.zeros((0, diagonal.size))
        self._exact = self.energies, self.rows

    @property
    def margin(self) -> float:
        """How far above an energy a state may be listed that is exactly below it."""
        return ROUGH_ERROR * self._rough

    def states(self, rows: Array) -> States:
        return States(self._layout, rows, np.zeros(len(rows), np.int64))

    def find(self, count: int = 1, energy: float = -np.inf) -> None:
        """At least so many, and one above this energy, as far as there are any."""
        while len(self.energies) < self.count and (len(self.energies) < count or self.energies[-1] <= energy):
            known = len(self.energies)
            self._add(min(max(count - known, known // 2 + 1), self.count - known))

    def exact(self, count: int) -> tuple[Array, Array]:
        """The energies and rows of the lowest `count`, or of all that there are."""
        self.find(count)
        if not self._rough:
            return self.energies[:count], self.rows[:count]
        if len(self._exact[0]) < min(count, self.count):
            guesses = np.vstack([self._exact[1], self._pure(self.rows[len(self._exact[0]) : count + 2].copy())])
            self._exact = self._solved(guesses, min(count, self.count), self.rows[:0], EXACT)
        return self._exact[0][:count], self._exact[1][:count]

    def _add(self, roots: int) -> None:
        size = len(self._diagonal)
        if size <= max(DENSE_UP_TO, 4 * (len(self.energies) + roots)):
            energies, rows = self._all()
            known, self._exact = len(self.energies), (energies, rows)
            self.energies, self.rows = np.concatenate([self.energies, energies[known:]]), rows
            return
        energies, rows = self._solved(self._guesses(roots + 3), roots, self.rows, ROUGH if self._rough else EXACT)
        order = np.argsort(energies := np.concatenate([self.energies, energies]), kind="stable")
        self.energies, self.rows = energies[order], np.vstack([self.rows, rows])[order]

    def _all(self) -> tuple[Array, Array]:
        """By diagonalizing H with the higher spins lifted above the rest."""
        matrix = self._apply(unit := np.eye(len(self._diagonal)))
        if (raised := spin_raised(self.states(unit))) is not None:
            matrix = matrix + (
                1 + np.linalg.norm(matrix - np.diag(self._diagonal), 1) + np.ptp(self._diagonal)
            ) * raised.overlaps(raised)
        energies, vectors = np.linalg.eigh(matrix)
        return energies[: self.count], np.ascontiguousarray(vectors[:, : self.count].T)

    def _solved(self, guesses: Array, roots: int, known: Array, tolerance: float) -> tuple[Array, Array]:
        """The lowest roots that are orthogonal to the `known` rows."""
        doing("eigenstates of a fragment with {} alpha and {} beta electrons".format(*self._layout.sector))
        (places, levels, vectors), dtype = self._leading, np.float32 if tolerance == ROUGH else np.float64

        def outside(rows: Array) -> Array:
            return rows - (rows @ known.T) @ known if len(known) else rows

        def precondition(residual: Array, energy: float) -> Array:
            correction = residual / floored(self._diagonal - energy, 1e-2)
            correction[places] = vectors @ (residual[places] @ vectors / floored(levels - energy, 1e-2))
            return correction

        found = davidson(
            lambda rows: outside(self._apply(rows.astype(dtype, copy=False))),
            precondition,
            guesses,
            roots,
            tolerance,
            symmetric=True,
            split=lambda rows: outside(self._pure(rows)),
        )
        if not found.converged:
            alpha, beta = self._layout.sector
            raise XRError(f"the fragment FCI with {alpha} alpha and {beta} beta electrons did not converge")
        return found.values, found.vectors

    def _guesses(self, count: int) -> Array:
        """The lowest states among the leading determinants that have this spin and are not known yet.

        The noise gives each a part of every symmetry, so that no level is missed for its symmetry.
        """
        (places, _, vectors), size, chosen = self._leading, len(self._diagonal), list[Array]()
        for start in range(0, len(places), count):
            rows = np.zeros((len(vectors.T[start : start + count]), size))
            rows[:, places] = vectors.T[start : start + count]
            rows = self._pure(rows)
            rows -= (rows @ self.rows.T) @ self.rows
            if len(chosen := chosen + list(rows[np.linalg.norm(rows, axis=1) > 0.5])) >= count:
                break
        damping = np.exp(self._diagonal.min() - self._diagonal) ** 4 + 1e-8
        guesses = np.random.default_rng([SEED, len(self.rows)]).standard_normal((count, size)) * damping
        guesses *= NOISE / np.linalg.norm(guesses, axis=1, keepdims=True)
        guesses[: len(chosen)] += np.reshape(chosen[:count], (-1, size))
        return guesses

    def _pure(self, rows: Array) -> Array:
        """Without their higher spins, in place."""
        drop_higher_spins(states := self.states(np.ascontiguousarray(rows)))
        return states.rows

    @cached_property
    def _leading(self) -> tuple[Array, Array, Array]:
        """The places of the lowest determinants, and the eigenvalues and eigenvectors of H among them."""
        one_body, two_body = self._integrals
        count, sector = min(MOST_LEADING, 40 + len(self._diagonal) // 50), self._layout.sector
        places, matrix = direct_spin1.pspace(one_body, two_body, len(one_body), sector, self._diagonal, count)
        return places, *np.linalg.eigh(matrix)
