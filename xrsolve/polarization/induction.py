"""The energies of the molecules' densities among the modes of all other molecules.

Let phi[mode, density] be the Coulomb energy of a mode with a density of another molecule, and T[mode, mode] that
between the modes of two molecules. The modes polarize each other, and two densities then have the *induced* energy

    W = -phi^T (1 + T)^-1 phi.

A state whose densities add up to rho has the energy P = rho W rho / 2. The groups that XR solves hold a part P_g of
that already, so with the weights c_g of the many-body expansion, P - sum c_g P_g is what is added.

- For the ground state, P_g is the same model within the group. Only what more molecules do together is added.
- For an excitation, P_g has the response that the group really shows, so that nothing jumps at the cutoff. Relaxed
  orbitals answer the ensemble's density in full, as far as the deck's basis can. The rest of the density is answered by
  the `held` modes, which do not polarize each other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from xrsolve.congruence import Arrangement, translation_classes
from xrsolve.errors import InputError, LimitError
from xrsolve.excitons.basis import GROUND
from xrsolve.excitons.coulomb import SCREENING, TRANSITION, Cloud
from xrsolve.expansion import Group
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import blas_threaded


class DivergenceError(InputError):
    """The polarization has no bound. The two `molecules` drive each other most."""

    def __init__(self, molecules: Sequence[int]) -> None:
        super().__init__(f"the polarization of molecules {list(molecules)} diverges")
        self.molecules = molecules


@dataclass(frozen=True)
class Polarizable:
    """A shape of molecule: its `cloud` of densities, and its sets of modes as charges [mode, point] on that cloud."""

    cloud: Cloud
    modes: Array
    held: Array | None = None  # see `held.py`; only for a molecule in a group with excitations
    relaxing: Array | None = None  # by coupled Hartree-Fock in the deck's basis; likewise, if groups are relaxed
    ensemble: Array | None = None  # the charges [point] of the density that they are relaxed for

    @property
    def densities(self) -> dict[str, Array]:
        """The charges [bra, ket, point] by kind, the ground state's first, and transitions with their screening."""
        charges = {GROUND: self.cloud.charges[GROUND]} | self.cloud.charges
        if SCREENING in charges:
            charges[TRANSITION] = charges[TRANSITION] + charges.pop(SCREENING)
        return charges

    @property
    def rows(self) -> Array:
        """All `densities`, as [density, point]."""
        return np.vstack([charges.reshape(-1, len(self.cloud.points)) for charges in self.densities.values()])

    def places(self, start: int) -> dict[str, Array]:
        """By kind, the numbers [bra, ket] of the `rows`, if the first has the number `start`."""
        places = {}
        for kind, charges in self.densities.items():
            places[kind] = start + np.arange(charges.size // charges.shape[2]).reshape(charges.shape[:2])
            start += places[kind].size
        return places


class Held(NamedTuple):
    """The part of the classical model that a solved group holds already, over the `rows` of its molecules in turn."""

    binding: float  # of the ground state
    among_densities: Array  # W[density, density]
    with_ground: Array  # W between each density and all ground states


class Induction:
    """The classical terms of an aggregate's polarization (see `excitons/classical.py`).

    Molecule m of the `arrangement` has the shape shapes[arrangement.shapes[m]]. `weights` has c_g for each group that
    is solved. Raises LimitError if the matrices need more than `memory` bytes.
    """

    def __init__(
        self, shapes: Sequence[Polarizable], arrangement: Arrangement, weights: Mapping[Group, int], memory: float
    ) -> None:
        self._molecules = [shapes[k] for k in arrangement.shapes]
        self._centres = arrangement.centres
        rows = [shape.rows for shape in shapes]
        self._rows = [rows[k] for k in arrangement.shapes]
        self._starts = np.cumsum([0, *map(len, self._rows)])  # of each molecule among all densities
        self._places = [molecule.places(start) for molecule, start in zip(self._molecules, self._starts)]
        modes, densities = sum(len(molecule.modes) for molecule in self._molecules), self._starts[-1]
        needed = 8.0 * (modes**2 + modes * densities + densities**2)
        if needed > memory:
            raise LimitError(
                f"many_body.polarization needs {needed / 1e9:.2g} GB for {len(self._molecules)} molecules, which is "
                "more than the memory allows; raise --memory, or take fewer molecules"
            )

        points = [shape.cloud.points for shape in shapes]
        self._induced = _induced(points, rows, [shape.modes for shape in shapes], arrangement, mutual=True)
        grounds = self._starts[:-1]
        self._with_ground = self._induced[:, grounds].sum(axis=1)  # W between each density and all ground states
        self.binding = float(self._with_ground[grounds].sum()) / 2
        self._self_energies = np.diag(self._induced) / 2
        for group, weight in weights.items():
            if len(group) > 1 and weight:
                self._take_out(group, weight)

    def self_energy(self, molecule: int, kind: str) -> float | None:
        """The whole energy that the lowest state of a kind gains by polarizing all other molecules, if it has any."""
        places = self._places[molecule].get(kind, np.zeros((0, 0), int))
        return float(self._self_energies[places[0, 0]]) if places.size else None

    def field(self, kind: str) -> Array:
        return field_matrices([places[kind] for places in self._places], self._with_ground, self._induced)

    def transfer(self) -> tuple[Array, Array, Array]:
        counts = np.array([len(places[TRANSITION]) for places in self._places])
        padded = np.zeros((len(counts), counts.max()), int)  # the surplus is for no product, and is never used
        for row, places, count in zip(padded, self._places, counts):
            row[:count] = places[TRANSITION][:, 0]
        with_singlets = np.flatnonzero(counts)
        first, second = with_singlets[np.array(np.triu_indices(len(with_singlets), 1))]
        return first, second, self._induced[padded[first, :, None], padded[second, None]]

    def between(self, first: int, first_kind: str, second: int, second_kind: str) -> Array:
        return self._induced[self._places[first][first_kind][:, :, None, None], self._places[second][second_kind]]

    def _take_out(self, group: Group, weight: int) -> None:
        """Subtract `weight` times what a group holds."""
        held = held_by([self._molecules[m] for m in group], self._centres[list(group)])
        places = np.concatenate([np.arange(self._starts[m], self._starts[m + 1]) for m in group])
        self.binding -= weight * held.binding
        self._induced[np.ix_(places, places)] -= weight * held.among_densities
        self._with_ground[places] -= weight * held.with_ground


def field_matrices(places: Sequence[Array], with_ground: Array, induced: Array) -> Array:
    """The energy [molecule, bra, ket] of one excitation whose densities have the numbers places[molecule][bra, ket]."""
    most = max(map(len, places))
    field = np.zeros((len(places), most, most))
    for matrix, own in zip(field, places):
        # A state's own term is the square of its matrix of densities, which no mixing of the states changes.
        squared = induced[own[:, :, None], own[None]].sum(axis=1)
        matrix[: len(own), : len(own)] = with_ground[own] + (squared + squared.T) / 4
    return field


def held_by(members: Sequence[Polarizable], centres: Array) -> Held:
    """What a group holds whose molecules lie at centres[molecule, axis]."""
    points, rows = [member.cloud.points for member in members], [member.rows for member in members]
    arrangement, size = Arrangement(np.arange(len(members)), centres), sum(map(len, rows))
    grounds, own_modes = [own[:1] for own in rows], [member.modes for member in members]
    if not any(map(len, own_modes)):
        return Held(0.0, np.zeros((size, size)), np.zeros(size))
    binding = float(_induced(points, grounds, own_modes, arrangement, mutual=True).sum()) / 2
    if size == len(members):  # no molecule has an excitation
        return Held(binding, np.zeros((size, size)), np.zeros(size))

    def with_last_rows(last_rows: list[Array], modes: list[Array], mutual: bool) -> tuple[Array, Array]:
        """W among the group's densities, and between each of them and the sum of one more on each molecule."""
        induced = _induced(points, [np.vstack(both) for both in zip(rows, last_rows)], modes, arrangement, mutual)
        is_last = np.concatenate([np.arange(len(own) + 1) == len(own) for own in rows])
        return induced[np.ix_(~is_last, ~is_last)], induced[np.ix_(~is_last, is_last)].sum(axis=1)

    unrelaxed, by_relaxing = [own[0] for own in rows], np.zeros(size)
    relaxing = [member.relaxing for member in members if member.relaxing is not None]
    if relaxing:
        ensembles = [own if member.ensemble is None else member.ensemble for member, own in zip(members, unrelaxed)]
        by_relaxing = with_last_rows(ensembles, relaxing, mutual=True)[1]
        unrelaxed = [ground - ensemble for ground, ensemble in zip(unrelaxed, ensembles)]
    held = [member.held for member in members if member.held is not None]
    among_densities, with_ground = with_last_rows(unrelaxed, held, mutual=False)
    return Held(binding, among_densities, with_ground + by_relaxing)


def _induced(
    points: Sequence[Array], rows: Sequence[Array], modes: Sequence[Array], arrangement: Arrangement, mutual: bool
) -> Array:
    """The matrix W over all molecules' densities. The modes polarize each other only if `mutual`.

    Each shape has its `points`, and the charges on them of its densities, rows[density, point], and of its `modes`.
    """
    shapes, centres = arrangement.shapes, arrangement.centres
    mode_starts, row_starts = (np.cumsum([0, *(len(by_shape[k]) for k in shapes)]) for by_shape in (modes, rows))
    stiffness = np.eye(mode_starts[-1])  # 1 + T; only its upper triangle is filled
    driving = np.zeros((mode_starts[-1], row_starts[-1]), order="F")
    charges = [np.vstack(both) for both in zip(modes, rows)]
    pairs = np.transpose(np.triu_indices(len(shapes), 1))
    representatives, class_of = translation_classes(pairs, arrangement)
    classes = np.split(pairs[np.argsort(class_of, kind="stable")], np.cumsum(np.bincount(class_of))[:-1])
    for (m, n), members in zip(pairs[representatives].tolist(), classes):
        a, b = shapes[m], shapes[n]
        block = charges[a] @ (1 / cdist(points[a] + centres[m], points[b] + centres[n])) @ charges[b].T
        own, other = len(modes[a]), len(modes[b])
        for first, second in members.tolist():
            first_modes, second_modes = slice(*mode_starts[first : first + 2]), slice(*mode_starts[second : second + 2])
            stiffness[first_modes, second_modes] = block[:own, :other]
            driving[first_modes, row_starts[second] : row_starts[second + 1]] = block[:own, other:]
            driving[second_modes, row_starts[first] : row_starts[first + 1]] = block[own:, :other].T

    with blas_threaded(float(len(stiffness)) ** 3):
        if mutual:
            # The transpose is in LAPACK's order. Its other triangle stays, for the case of a failure.
            stiffness += np.triu(stiffness, 1).T
            factor, failure = scipy.linalg.lapack.dpotrf(stiffness.T, lower=True, overwrite_a=True, clean=False)
            if failure:
                raise DivergenceError(softest_molecules(np.triu(factor, 1), mode_starts))
            driving = scipy.linalg.solve_triangular(factor, driving, lower=True, overwrite_b=True, check_finite=False)
        return -(driving.T @ driving)


def softest_molecules(upper: Array, mode_starts: Array) -> list[int]:
    """The two molecules with the most weight in the lowest eigenvector of T, of which `upper` is a triangle."""
    vector = eigsh(upper + upper.T, 1, which="SA", v0=np.random.default_rng(0).standard_normal(len(upper)))[1][:, 0]
    return sorted(np.argsort(-np.add.reduceat(vector**2, mode_starts[:-1]))[:2].tolist())
