"""The Hamiltonian of a whole aggregate, from those of its groups by inclusion and exclusion.

Group g counts c_g times, so that each set of molecules is covered once. With energies counted from the ground state,

    h = sum c_g h_g        moves a lone hole, electron or triplet, whatever its partner does outside the group;
    H = motion(h) + sum c_g (H_g - motion(h_g)),

where `motion` applies h to either half of a pair. The bracket is what a group adds where it holds a whole product.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator, eigsh

from xrsolve.excitons.basis import Basis, Manifold
from xrsolve.excitons.coulomb import DistantPairs
from xrsolve.excitons.group import GroupHamiltonian, group_basis
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.numerics.arrays import Array

DENSE_UP_TO = 2500  # products
LANCZOS_TOLERANCE = 1e-8  # of a residual, relative to the energy
ROUGH_TOLERANCE = 3e-6  # the same, for seeing whether a state was missed
LIFT = 0.1  # hartree; it moves the states that are known out of the way
PARTNERS = 20  # pairs for each molecule that may hold two excitations; with up to 41 molecules, that is all of them


@dataclass(frozen=True, eq=False)
class Copies:
    """Groups that share one Hamiltonian. Each lists its molecules in the order of that, and counts `weights` times."""

    hamiltonian: GroupHamiltonian
    groups: Sequence[tuple[int, ...]]
    weights: Sequence[int]


class Aggregate:
    """Two excitations may sit on the ascending `pairs` of molecules alone, which include those within each group."""

    def __init__(
        self,
        molecules: Sequence[MoleculeStates],
        copies: Iterable[Copies],
        pairs: Sequence[tuple[int, ...]],
        distant: DistantPairs | None,
    ) -> None:
        self._molecules, self._copies, self._pairs, self._distant = molecules, list(copies), pairs, distant
        self._blocks: dict[Manifold, tuple[Basis, csr_array]] = {}

    @cached_property
    def ground_energy(self) -> float:
        binding = sum(copies.hamiltonian.binding * sum(copies.weights) for copies in self._copies)
        alone = sum(molecule.ground_energy for molecule in self._molecules)
        return alone + binding + (self._distant.binding if self._distant else 0.0)

    def block(self, manifold: Manifold) -> tuple[Basis, csr_array]:
        """The products of a manifold, and the Hamiltonian over them."""
        if manifold not in self._blocks:
            basis = Basis(manifold, [molecule.counts for molecule in self._molecules], self._pairs)
            entries = []
            for copies in self._copies:
                local, matrices = self._basis_of(copies, manifold), copies.hamiltonian.matrices
                hopping = {kind: csr_array(matrices[Manifold.of_partner(kind)]) for kind in manifold.partners}
                added = matrices[manifold] - local.motion(hopping).toarray()
                for group, weight in zip(copies.groups, copies.weights):
                    numbers, signs = basis.places(local.products, group)
                    values = weight * added * np.outer(signs, signs)
                    entries.append((values.ravel(), numbers.repeat(len(numbers)), np.tile(numbers, len(numbers))))
            values, rows, columns = map(np.concatenate, zip(*entries))
            matrix = csr_array((values, (rows, columns)), shape=(len(basis), len(basis)))
            matrix += basis.motion({kind: self.block(Manifold.of_partner(kind))[1] for kind in manifold.partners})
            self._blocks[manifold] = basis, matrix + self._distant.matrix(basis) if self._distant else matrix
        return self._blocks[manifold]

    def dipoles(self, singlets: Manifold) -> Array:
        """From the ground state, as [product, axis]."""
        basis = self.block(singlets)[0]
        total = np.zeros((len(basis), 3))
        for copies in self._copies:
            products = self._basis_of(copies, singlets).products
            for group, weight in zip(copies.groups, copies.weights):
                numbers, signs = basis.places(products, group)
                total[numbers] += weight * signs[:, None] * copies.hamiltonian.dipoles
        return total

    def _basis_of(self, copies: Copies, manifold: Manifold) -> Basis:
        return group_basis(manifold, [self._molecules[m] for m in copies.groups[0]])


def of_one_molecule(molecule: MoleculeStates, manifolds: Iterable[Manifold], dipoles: Array) -> GroupHamiltonian:
    levels = {
        manifold: [molecule.energies[kind][state] for ((_, kind, state),) in group_basis(manifold, [molecule]).products]
        for manifold in manifolds
    }
    return GroupHamiltonian(0.0, {manifold: np.diag(energies) for manifold, energies in levels.items()}, dipoles)


def laid_on(
    hamiltonian: GroupHamiltonian,
    molecules: Sequence[MoleculeStates],
    turns: Sequence[Mapping[str, Array]],
    rotation: Array,
) -> GroupHamiltonian:
    """That of a congruent group, into whose states `turns` take the molecules' and whose axes are ours @ rotation."""
    moved = GroupHamiltonian(hamiltonian.binding)
    for manifold, matrix in hamiltonian.matrices.items():
        turn = group_basis(manifold, molecules).turned(turns)
        moved.matrices[manifold] = turn.T @ matrix @ turn
        if manifold.multiplicity == 1 and len(hamiltonian.dipoles):
            moved.dipoles = turn.T @ hamiltonian.dipoles @ rotation
    return moved


def lowest_states(matrix: csr_array, count: int) -> tuple[Array, Array]:
    """Ascending eigenvalues, and the eigenvectors as columns; all of them if there are no more than `count`."""
    if not count:
        return np.zeros(0), np.zeros((matrix.shape[0], 0))
    if matrix.shape[0] <= max(DENSE_UP_TO, 4 * count):
        values, vectors = np.linalg.eigh(matrix.toarray())
        return values[:count], vectors[:, :count]
    random = np.random.default_rng(0)
    lanczos = partial(eigsh, which="SA", tol=LANCZOS_TOLERANCE)
    values, vectors = lanczos(matrix, count, v0=random.standard_normal(matrix.shape[0]), ncv=3 * count + 40)
    while True:  # one start finds only one state of a degenerate level, so look again outside those found
        found = aslinearoperator(vectors)
        lifted = aslinearoperator(matrix) + (LIFT + np.ptp(values)) * found @ found.T
        (value,), vector = lanczos(lifted, 1, v0=random.standard_normal(matrix.shape[0]), ncv=40, tol=ROUGH_TOLERANCE)
        if value > values[-1] - ROUGH_TOLERANCE * abs(value):
            return values, vectors
        (value,), vector = lanczos(lifted, 1, v0=vector[:, 0], ncv=40)
        place = np.searchsorted(values, value)
        values, vectors = np.insert(values, place, value)[:-1], np.insert(vectors, place, vector[:, 0], axis=1)[:, :-1]
