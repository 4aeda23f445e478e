"""A fragment's eigenstates of one total spin S, found as they are asked for.

They are solved for over the determinants with M = S, with higher spins projected out. Working one spin at a time means
that no multiplet is found twice; its other members follow from S-.
"""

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

DENSE_UP_TO = 400  # determinants; up to here, diagonalizing the whole matrix is faster than Davidson's method
EXACT = 1e-6  # hartree; the residual norm of a converged state, whose energy then errs by about its square
ROUGH = 1e-3  # hartree; the residual norm of a rough state, which single precision can reach
ROUGH_ERROR = 1e-3  # hartree; far more than a rough energy is too high by, so that no level near a limit is overlooked

# The most determinants among which H is diagonalized, for the guesses and the preconditioner. More save iterations, but
# that diagonalization grows with their cube.
MOST_LEADING = 500
SMALLEST_DENOMINATOR = 1e-2  # hartree; a smaller one would let a single determinant swamp a correction

# The length of the random part of each guess. It brings in the symmetries that the leading determinants lack; a longer
# one would spoil the guess.
NOISE = 0.05
SEED = 2019


class OneSpin:
    """The lowest eigenstates whose total spin is the projection of a `sector` with M >= 0.

    `energies` are those found so far, ascending, in hartree and without the fragment's constant. Finding more never
    changes them. `rows` holds their CI vectors as [state, determinant], and `count` is the number that exist.

    `apply` multiplies rows by H, whose one- and two-electron `integrals` and `diagonal` are given too. If `rough`, the
    states are first found in single precision and to a loose tolerance. Most states serve only to rank the products of
    fragment states by energy, for which that is enough. The method `exact` converges those that are needed accurately.
    """

    def __init__(
        self,
        apply: Callable[[Array], Array],
        integrals: tuple[Array, Array],
        diagonal: Array,
        sector: Sector,
        rough: bool,
    ) -> None:
        orbitals = len(integrals[0])
        self._apply = apply
        self._integrals = integrals
        self._diagonal = diagonal.ravel()
        self._rough = rough
        self._layout = layout_of(unsymmetric(orbitals), sector)
        self.count = sector_size(orbitals, sector) - sector_size(orbitals, (sector[0] + 1, sector[1] - 1))
        self.energies, self.rows = np.zeros(0), np.zeros((0, diagonal.size))
        self._exact_energies, self._exact_rows = self.energies, self.rows

    @property
    def margin(self) -> float:
        """The most by which one of the `energies` may lie above its exact value, in hartree."""
        return ROUGH_ERROR if self._rough else 0.0

    def states(self, rows: Array) -> States:
        """The CI vectors rows[state, determinant] as `States`, without a copy."""
        return States(self._layout, rows, np.zeros(len(rows), np.int64))

    def find(self, count: int = 1, energy: float = -np.inf) -> None:
        """Find states until there are at least `count` and the last lies above `energy`, or until none is left."""
        while len(self.energies) < self.count and (len(self.energies) < count or self.energies[-1] <= energy):
            present = len(self.energies)
            wanted = max(count - present, present // 2 + 1)  # growing by half keeps the number of solves small
            self._add(min(wanted, self.count - present))

    def exact(self, count: int) -> tuple[Array, Array]:
        """The converged energies and rows of the lowest `count` states, or of all if there are fewer."""
        self.find(count)
        if not self._rough:
            return self.energies[:count], self.rows[:count]
        converged, wanted = len(self._exact_energies), min(count, self.count)
        if converged < wanted:
            guesses = np.vstack([self._exact_rows, self._pure(self.rows[converged : count + 2].copy())])
            self._exact_energies, self._exact_rows = self._solved(guesses, wanted, self.rows[:0], EXACT)
        return self._exact_energies[:count], self._exact_rows[:count]

    def refined(self, count: int, tolerance: float, guesses: Array | None) -> tuple[Array, Array]:
        """The energies and rows of the lowest `count` states, converged to a residual norm of `tolerance`.

        `guesses` are the rows of those states in a nearby Hamiltonian, such as a CASSCF's last. Nothing is remembered.
        """
        if len(self._diagonal) <= max(DENSE_UP_TO, 4 * count):
            energies, rows = self._all()
            return energies[:count], rows[:count]
        guesses = self._guesses(count + 3) if guesses is None else guesses.copy()
        return self._solved(guesses, count, self.rows[:0], tolerance)

    def _add(self, roots: int) -> None:
        """Find the next `roots` states, or all states if the sector is small or a quarter of it is wanted."""
        present = len(self.energies)
        if len(self._diagonal) <= max(DENSE_UP_TO, 4 * (present + roots)):
            self._exact_energies, self._exact_rows = self._all()
            self.energies = np.concatenate([self.energies, self._exact_energies[present:]])
            self.rows = self._exact_rows
            return
        tolerance = ROUGH if self._rough else EXACT
        new_energies, new_rows = self._solved(self._guesses(roots + 3), roots, self.rows, tolerance)
        energies = np.concatenate([self.energies, new_energies])
        order = np.argsort(energies, kind="stable")
        self.energies, self.rows = energies[order], np.vstack([self.rows, new_rows])[order]

    def _all(self) -> tuple[Array, Array]:
        """The energies and rows of all states, by diagonalizing H + lift S- S+, which moves higher spins to the top."""
        determinants = np.eye(len(self._diagonal))
        matrix = self._apply(determinants)
        raised = spin_raised(self.states(determinants))
        if raised is not None:
            lift = 1 + np.linalg.norm(matrix - np.diag(self._diagonal), 1) + np.ptp(self._diagonal)
            matrix = matrix + lift * raised.overlaps(raised)
        energies, vectors = np.linalg.eigh(matrix)
        return energies[: self.count], np.ascontiguousarray(vectors[:, : self.count].T)

    def _solved(self, guesses: Array, roots: int, excluded: Array, tolerance: float) -> tuple[Array, Array]:
        """The energies and rows of the lowest `roots` states outside the `excluded` rows, by Davidson's method."""
        alpha, beta = self._layout.sector
        doing(f"eigenstates of a fragment with {alpha} alpha and {beta} beta electrons")
        places, levels, vectors = self._leading
        dtype = np.float32 if tolerance == ROUGH else np.float64

        def outside(rows: Array) -> Array:
            return rows - (rows @ excluded.T) @ excluded if len(excluded) else rows

        def apply(rows: Array) -> Array:
            # The excluded states go to the top. At zero they could lie below the roots, and rounding would find them.
            top = self._diagonal.max()
            return outside(self._apply(rows.astype(dtype, copy=False)) - top * rows) + top * rows

        def precondition(residual: Array, energy: float) -> Array:
            correction = residual / floored(self._diagonal - energy, SMALLEST_DENOMINATOR)
            correction[places] = vectors @ (residual[places] @ vectors / floored(levels - energy, SMALLEST_DENOMINATOR))
            return correction

        subspace = davidson(
            apply,
            precondition,
            guesses,
            roots,
            tolerance,
            symmetric=True,
            split=lambda rows: outside(self._pure(rows)),
        )
        if not subspace.converged:
            raise XRError(f"the fragment FCI with {alpha} alpha and {beta} beta electrons did not converge")
        return subspace.values, subspace.vectors

    def _guesses(self, count: int) -> Array:
        """Rows from which to find the next `count` states: eigenvectors among the leading determinants, plus noise.

        An eigenvector serves if over half its length has this spin and lies outside the states found so far. The noise
        gives each guess a part of every symmetry, so that no level is missed for its symmetry.
        """
        places, _, vectors = self._leading
        size = len(self._diagonal)
        chosen: list[Array] = []
        for start in range(0, len(places), count):
            candidates = vectors.T[start : start + count]
            rows = np.zeros((len(candidates), size))
            rows[:, places] = candidates
            rows = self._pure(rows)
            rows -= (rows @ self.rows.T) @ self.rows
            chosen += list(rows[np.linalg.norm(rows, axis=1) > 0.5])
            if len(chosen) >= count:
                break
        damping = np.exp(self._diagonal.min() - self._diagonal) ** 4 + 1e-8  # keeps the noise on low determinants
        guesses = np.random.default_rng([SEED, len(self.rows)]).standard_normal((count, size)) * damping
        guesses *= NOISE / np.linalg.norm(guesses, axis=1, keepdims=True)
        guesses[: len(chosen)] += np.reshape(chosen[:count], (-1, size))
        return guesses

    def _pure(self, rows: Array) -> Array:
        """The rows without their parts of higher spin. The argument may be overwritten."""
        states = self.states(np.ascontiguousarray(rows))
        drop_higher_spins(states)
        return states.rows

    @cached_property
    def _leading(self) -> tuple[Array, Array, Array]:
        """The indices of the determinants of lowest energy, and the eigenvalues and eigenvectors of H among them."""
        one_body, two_body = self._integrals
        count = min(MOST_LEADING, 40 + len(self._diagonal) // 50)
        sector = self._layout.sector
        places, matrix = direct_spin1.pspace(one_body, two_body, len(one_body), sector, self._diagonal, count)
        return places, *np.linalg.eigh(matrix)
