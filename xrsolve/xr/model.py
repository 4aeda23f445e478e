"""The XR[0] Hamiltonian over the products of the fragments' model states, never stored as a matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Sector
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array, outer_sum
from xrsolve.numerics.davidson import floored
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Hamiltonian, Term

ABSENT = 1e-20  # the share of a vector that rounding leaves in another irrep or parity
SLIGHT = 1e-10  # the same, after a small residual has been scaled up

Multiplier = Callable[..., Array]
Rotations = list[dict[Sector, Array]]  # [fragment][stored sector][old state, new state]


class Model:
    """It multiplies in the precision `dtype`, which the models made from it do not inherit."""

    def __init__(self, mean_field: MeanField, matrices: Sequence[Matrices], dtype: type = np.float64) -> None:
        self.mean_field, self.matrices, self.dtype = mean_field, list(matrices), dtype
        self.hamiltonian = hamiltonian = mean_field.hamiltonian
        self.spaces = [own.ket for own in matrices]
        self.basis = ProductBasis(hamiltonian.orbitals, [space.counts for space in self.spaces], hamiltonian.total)

    @classmethod
    def of(cls, hamiltonian: Hamiltonian | MeanField, spaces: Sequence[Space]) -> Model:
        mean_field = hamiltonian if isinstance(hamiltonian, MeanField) else MeanField(hamiltonian)
        return cls(mean_field, mean_field.hamiltonian.shared(lambda m: Matrices(spaces[m], spaces[m])))

    def extended(self, spaces: Sequence[Space], borders: type = np.float64, dtype: type = np.float64) -> Model:
        """The model on spaces that begin with this one's states. The new ones' matrices have precision `borders`."""
        matrices = self.hamiltonian.shared(lambda m: self.matrices[m].extended(spaces[m], borders))
        return Model(self.mean_field, matrices, dtype)

    def rotated(self, rotations: Rotations) -> Model:
        return Model(self.mean_field, self.hamiltonian.shared(lambda m: self.matrices[m].rotated(rotations[m])))

    def projected(self, vectors: Array, rotations: Rotations, rotated: Model) -> Array:
        """Rows over this model as rows over `rotated`, which these rotations made."""
        matrices = self.for_all_sectors(rotations)
        return np.array([rotated.basis.transformed(vector, self.basis, matrices) for vector in vectors])

    def transferred(self, vectors: Array, spaces: Sequence[Space]) -> Array:
        """Rows over the products of other spaces of the same fragments, projected on this model."""
        source = ProductBasis(self.basis.orbitals, [space.counts for space in spaces], self.basis.total)
        overlaps = self.for_all_sectors([theirs.overlaps(own) for own, theirs in zip(self.spaces, spaces)])
        return np.array([self.basis.transformed(vector, source, overlaps) for vector in vectors])

    def for_all_sectors(self, by_stored_sector: list[dict[Sector, Array]]) -> list[dict[Sector, Array]]:
        """Give each mirror sector the entry of its stored sector."""
        return [
            {sector: own[space.stored_as(sector)] for sector in space.counts if space.stored_as(sector) in own}
            for space, own in zip(self.spaces, by_stored_sector)
        ]

    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        """A function (rows, transposed=False) that multiplies each row by a spin-free sum of terms."""
        mirror = self._mirror
        contraction = Contraction(terms, self.matrices, halved=mirror is not None, dtype=self.dtype)

        def multiply(vector: Array, transposed: bool) -> Array:
            totals = np.flatnonzero(self.irrep_weights(vector) > ABSENT * (vector @ vector))
            image = contraction.apply(self.basis, vector, totals, transposed)
            if mirror is None:
                return image
            positions, signs = mirror
            turned = signs * vector[positions]
            parity = 1.0 if vector @ turned > 0 else -1.0
            if np.sum((vector - parity * turned) ** 2) < ABSENT * (vector @ vector):
                return image + parity * signs * image[positions]
            return image + signs * contraction.apply(self.basis, turned, totals, transposed)[positions]

        return lambda rows, transposed=False: np.array(
            [multiply(np.ascontiguousarray(row), transposed) for row in rows]
        )

    def pure_parts(self, rows: Array) -> Array:
        """The parts of each row that have one irrep and one parity, without those of next to no weight."""
        parts = []
        for row in rows:
            turned = None if self._mirror is None else self._mirror[1] * row[self._mirror[0]]
            halves = [row] if turned is None else [(row + turned) / 2, (row - turned) / 2]
            for half in halves[:1] if self.spaces[0].multiplets else halves:  # singlets are even
                present = np.flatnonzero(self.irrep_weights(half) > SLIGHT * (row @ row))
                parts += [half * (self.irreps == irrep) for irrep in present]
        return np.array(parts).reshape(-1, self.basis.size)

    @cached_property
    def irreps(self) -> Array:
        """That of each product state."""
        return self.basis.irreps([space.irreps for space in self.spaces])

    def irrep_weights(self, vector: Array) -> Array:
        return np.bincount(self.irreps, vector**2, IRREPS)

    @cached_property
    def fields(self) -> list[dict[Sector, Array]]:
        """Each fragment's mean-field Hamiltonian F over its states, by stored sector."""
        return self.hamiltonian.shared(lambda m: self.mean_field.matrices(m, self.matrices[m], self.dtype))

    def rough_energies(self, basis: ProductBasis, levels: list[dict[Sector, Array]]) -> Array:
        """The mean-field energy of each product state, given levels[fragment][sector][state]."""
        energies = np.empty(basis.size)
        for block, span in basis.spans.items():
            total = outer_sum([own[sector] for own, sector in zip(levels, block)])
            energies[span] = total.ravel() + self.mean_field.block_shift(block)
        return energies

    def precondition(self, residual: Array, energy: float) -> Array:
        """(mean-field H - energy)^-1 residual."""
        energies, forward, back = self._eigenstates
        scaled = self.basis.transformed(residual, self.basis, forward) / floored(energies - energy, 0.03)
        return self.basis.transformed(scaled, self.basis, back)

    @property
    def lowest_level(self) -> float:
        """The lowest eigenvalue of the mean-field H."""
        return float(self._eigenstates[0].min())

    def lowest_products(self, count: int, window: float) -> Array:
        """As rows, the `count` lowest mean-field eigenstates and all others within `window` of the last."""
        energies, _, back = self._eigenstates
        order = np.argsort(energies, kind="stable")
        chosen = order[energies[order] <= energies[order[count - 1]] + window]
        return np.array([self.basis.transformed(np.eye(1, len(order), k)[0], self.basis, back) for k in chosen])

    @cached_property
    def _eigenstates(self) -> tuple[Array, Rotations, Rotations]:
        spectra = self.hamiltonian.shared(
            lambda m: {sector: self.spaces[m].eigenbasis(sector, matrix) for sector, matrix in self.fields[m].items()}
        )
        levels, vectors = (
            self.for_all_sectors([{s: pair[k] for s, pair in own.items()} for own in spectra]) for k in (0, 1)
        )
        back = [{sector: matrix.T for sector, matrix in own.items()} for own in vectors]
        return self.rough_energies(self.basis, levels), vectors, back

    @cached_property
    def _mirror(self) -> tuple[Array, Array] | None:
        """Exchanging alpha and beta takes a vector to signs * vector[positions], and H keeps that parity."""
        if not all(space.mirrored for space in self.spaces):
            return None
        basis = self.basis
        positions, signs = np.empty(basis.size, np.int64), np.ones(basis.size)
        for block, span in basis.spans.items():
            image = basis.spans[tuple((beta, alpha) for alpha, beta in block)]
            positions[span] = np.arange(image.start, image.stop)
        for m, space in enumerate(self.spaces):
            for sector, places in basis.unfolding(m).items():
                if (parity := space.parity(sector)) is not None:
                    signs[places[parity < 0]] *= -1
        return positions, signs
