"""The residuals r = (H - E) Psi of the left and right vectors, seen only through projections.

With one fragment left in its determinant basis and the rest projected on a few states, r costs a monomer gradient.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.operators import Sector
from xrsolve.fragment.space import Space, columns
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import BySector, density, natural_states, weighted_vectors
from xrsolve.optimize.problem import Problem
from xrsolve.xr.contraction import Contraction, Environment
from xrsolve.xr.eigen import Roots
from xrsolve.xr.gradient import Subset, outside_residuals
from xrsolve.xr.model import Model
from xrsolve.xr.products import ProductBasis, blocks_with_total

PROBES = 8  # per sector, at least
SMALLEST_GAP = 0.1  # hartree; energy denominators are kept above this
HEAVY = 300  # times the filter
LARGE_SECTOR = 20_000  # determinants
SEED = 2025

# How a term can change a sector, and the most weight that it is taken to pass on in doing so.
_MOVES = {(1, 0): 0.1, (0, 1): 0.1, (1, -1): 0.1, (1, 1): 0.01, (2, 0): 0.01, (0, 2): 0.01}


@dataclass(frozen=True)
class _Bra:
    """States of the rest to project r on: as a vector whose index on the open fragment numbers them."""

    basis: ProductBasis
    vector: Array
    matrices: list[Matrices]
    ket_basis: ProductBasis  # over the ket spaces of those matrices
    kets: Array  # the vectors whose residuals are wanted


Directions = dict[Sector, list[Array]]  # by stored sector, as [alpha string, beta string, direction]


class Residuals:
    """`sectors` are those that each fragment may grow into. `missing` sums r^2 / denominator for each vector."""

    def __init__(self, problem: Problem, model: Model, roots: Roots, threshold: float) -> None:
        self.problem, self.model, self.roots, self.threshold = problem, model, roots, threshold
        hamiltonian = model.hamiltonian
        self.sides = [hamiltonian.terms] + ([] if hamiltonian.symmetric else [hamiltonian.transposed_terms])
        self.vectors = weighted_vectors(roots, both=len(self.sides) == 2)
        self.energies = np.tile(roots.energies, len(self.sides))
        self.levels = model.for_all_sectors([{s: np.diag(matrix) for s, matrix in own.items()} for own in model.fields])
        self.random = np.random.default_rng(SEED)
        self.missing = np.zeros(len(self.vectors))  # sum of r^2 / denominator
        densities = [density(model, fragment, self.vectors) for fragment in range(len(model.spaces))]
        self.sectors = [self._reachable(fragment, own) for fragment, own in enumerate(densities)]
        self.heavy = [_heavy_states(space, own, threshold) for space, own in zip(model.spaces, densities)]

    def project(self, fragment: int, probes: dict[int, Space]) -> tuple[Directions, list[BySector]]:
        """The first-order amplitudes of r on states of the rest, and r times `probes` by partner and then vector."""
        model, (bra, rest_energies) = self.model, self._rest_states(fragment)
        bras = [bra, *(self._probe_bra(fragment, partner, own) for partner, own in probes.items())]
        environments = [environment for own in bras for environment in self._environments(fragment, own)]
        counts = [own.basis.counts[fragment] for own in bras for _ in self.vectors]
        residuals = outside_residuals(model.spaces[fragment], environments, counts, self.heavy[fragment])
        directions: Directions = {}
        for number, (residual, energy) in enumerate(zip(residuals, self.energies)):
            for sector, block in residual.items():
                gaps = model.mean_field.diagonal(fragment, sector)[:, :, None] + (rest_energies[sector] - energy)
                np.maximum(gaps, SMALLEST_GAP, out=gaps)
                block /= gaps
                self.missing[number] += self.copies(fragment, sector) * np.einsum("abi,abi,abi->", block, block, gaps)
                directions.setdefault(sector, []).append(block)
        return directions, residuals[len(self.vectors) :]

    def missing_energies(self) -> Array:
        """By root. Second order gives sum r_left r_right / denominator, which Cauchy and Schwarz bound by this."""
        by_side = np.split(self.missing * len(self.vectors), len(self.sides))
        return np.sqrt(by_side[0] * by_side[-1]) * np.linalg.norm(self.roots.left, axis=1)

    def partner(self, sector: Sector) -> Sector:
        """The other sector of a pair's block."""
        alpha, beta = self.model.hamiltonian.total
        return alpha - sector[0], beta - sector[1]

    def probe_count(self, fragment: int, sector: Sector) -> int:
        space = self.model.spaces[fragment]
        return PROBES + 2 * (space.counts.get(space.stored_as(sector), 0) // 8)

    @cached_property
    def floors(self) -> list[dict[Sector, float]]:
        """By fragment and sector, the energy of the lowest determinant of all the blocks that it is part of."""
        mean_field, floors = self.model.mean_field, [dict[Sector, float]() for _ in self.sectors]
        lowest = [
            {sector: mean_field.diagonal(m, sector).min() for sector in own} for m, own in enumerate(self.sectors)
        ]
        for block in blocks_with_total([list(own) for own in self.sectors], self.model.hamiltonian.total):
            floor = sum(own[sector] for own, sector in zip(lowest, block)) + mean_field.block_shift(block)
            for own, sector in zip(floors, block):
                own[sector] = min(own.get(sector, np.inf), floor)
        return floors

    def copies(self, fragment: int, sector: Sector) -> int:
        """How many sectors a stored one stands for."""
        return 2 if self.model.spaces[fragment].mirrored and sector[0] != sector[1] else 1

    def _environments(self, fragment: int, bra: _Bra) -> Iterator[Environment]:
        for terms, vectors in zip(self.sides, np.split(bra.kets, len(self.sides))):
            contraction = Contraction(terms, bra.matrices, fragment)
            for vector in vectors:
                yield contraction.environment(bra.basis, bra.vector, bra.ket_basis, vector)

    def _rest_states(self, fragment: int) -> tuple[_Bra, BySector]:
        """States of the other fragments for each sector of this one, and their mean-field energies.

        A pair uses all of the partner's states. Where the rest has too many, these are the ones that the vectors
        occupy, with random probes standing in for all others.
        """
        model, space = self.model, self.model.spaces[fragment]
        stored = [sector for sector in sorted(self.sectors[fragment]) if space.stored_as(sector) == sector]
        single = model.basis.with_counts({fragment: dict.fromkeys(stored, 1)})
        levels = [dict.fromkeys(stored, np.zeros(1)) if m == fragment else own for m, own in enumerate(self.levels)]
        rough, occupied = model.rough_energies(single, levels), model.basis.unfolding(fragment)
        states, energies = {}, {}
        for sector, positions in single.unfolding(fragment).items():
            diagonal = rough[positions[0]]
            if len(model.spaces) == 2 or len(diagonal) <= 2 * space.counts.get(sector, 0) + PROBES:
                states[sector], energies[sector] = np.eye(len(diagonal)), diagonal
                continue
            span = np.zeros((0, len(diagonal)))
            if sector in occupied:
                stacked = np.vstack([vector[occupied[sector]] for vector in self.vectors])
                weights, mixing = np.linalg.eigh(stacked @ stacked.T)
                present = weights > 1e-3 * self.threshold
                span = (mixing[:, present] / np.sqrt(weights[present])).T @ stacked
            probes = self.random.standard_normal((PROBES, len(diagonal))) / np.sqrt(PROBES)
            probes -= (probes @ span.T) @ span
            values, mixing = np.linalg.eigh((span * diagonal) @ span.T)
            states[sector] = np.vstack([mixing.T @ span, probes])
            energies[sector] = np.concatenate([values, np.full(PROBES, np.median(diagonal))])
        basis = model.basis.with_counts({fragment: {sector: len(own) for sector, own in states.items()}})
        vector = np.empty(basis.size)
        for sector, positions in basis.unfolding(fragment).items():
            vector[positions] = states[sector]
        return _Bra(basis, vector, model.matrices, model.basis, self.vectors), energies

    def _probe_bra(self, fragment: int, partner: int, probes: Space) -> _Bra:
        """The partner's `probes` as states of the rest; beside further fragments, random sums of such products."""
        model, matrices = self.model, list(self.model.matrices)
        heavy, ket_basis, kets = self.heavy[partner], model.basis, self.vectors
        matrices[partner] = Matrices(probes, heavy.space if heavy else model.spaces[partner])
        if heavy:
            ket_basis = model.basis.with_counts({partner: heavy.space.counts})
            units = [{sector: np.eye(count) for sector, count in own.counts.items()} for own in model.spaces]
            rotations = model.for_all_sectors([*units[:partner], heavy.rotations, *units[partner + 1 :]])
            kets = np.array([ket_basis.transformed(vector, model.basis, rotations) for vector in kets])
        if len(model.spaces) == 2:
            own = {self.partner(sector): count for sector, count in probes.counts.items()}
            basis = model.basis.with_counts({partner: probes.counts, fragment: own})
            vector = np.concatenate([np.zeros(0), *(np.eye(shape[0]).ravel() for shape in basis.shapes.values())])
        else:
            stored = [sector for sector in self.floors[fragment] if model.spaces[fragment].stored_as(sector) == sector]
            own = {sector: self.probe_count(fragment, sector) for sector in stored}
            basis = model.basis.with_counts({partner: probes.counts, fragment: own})
            vector = self.random.standard_normal(basis.size)
            for block, span in basis.spans.items():
                vector[span] /= np.sqrt(own[block[fragment]])
        return _Bra(basis, vector, matrices, ket_basis, kets)

    def _reachable(self, fragment: int, densities: BySector) -> set[Sector]:
        """The fragment's sectors, and those to which one term can pass weight enough to matter."""
        space = self.model.spaces[fragment]
        sectors = set(space.counts)
        for (alpha, beta), matrix in densities.items():
            for (up, down), share in _MOVES.items():
                if share * np.trace(matrix) > self.threshold:
                    sectors |= {(alpha + up, beta + down), (alpha - up, beta - down)}
        if space.mirrored:
            sectors |= {(beta, alpha) for alpha, beta in sectors}
        return {sector for sector in sectors if self.problem.allows(fragment, sector)}


def _heavy_states(space: Space, densities: BySector, threshold: float) -> Subset | None:
    """In a large fragment, the states heavy enough for the weight that they pass on to reach the filter."""
    if max(len(columns(states)) for states in space.stored.values()) < LARGE_SECTOR or HEAVY * threshold > 1e-3:
        return None
    _, rotations = natural_states(space, densities, HEAVY * threshold)
    return Subset(rotations, space.rotated(rotations))
