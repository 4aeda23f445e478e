"""The residuals r = (H - E) Psi of the left and right vectors, seen only through projections.

With one fragment left in its determinant basis and the rest projected on a few states, r costs a monomer gradient.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import kernel
from xrsolve.optimize.filter import BySector, density, natural_states, weighted_vectors
from xrsolve.optimize.problem import Problem
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.contraction import Contraction, Environment
from xrsolve.xr.eigen import Roots
from xrsolve.xr.gradient import Subset, outside_residuals
from xrsolve.xr.products import ProductBasis, blocks_with_total

PROBES = 8  # per sector, at least
SMALLEST_GAP = 0.1  # hartree; energy denominators are kept above this
HEAVY = 300  # times the filter
LARGE_SECTOR = 20_000  # determinants
LONG = 400_000  # determinants times states
WIDE = 4000  # orbitals times states
SINGLE_FROM = 1e-10  # the filter from which single precision is enough for the directions
SEED = 2025

# How a term can change a sector, and the most weight that it is taken to pass on in doing so.
_MOVES = {(1, 0): 0.1, (0, 1): 0.1, (1, -1): 0.1, (1, 1): 0.01, (2, 0): 0.01, (0, 2): 0.01}


@dataclass(frozen=True)
class _Bra:
    """States of the rest to project r on: as a vector whose index on the open fragment numbers them."""

    basis: ProductBasis
    vector: Array
    irreps: BySector  # of those states
    matrices: list[Matrices]
    ket_basis: ProductBasis  # over the ket spaces of those matrices
    kets: Array  # the vectors whose residuals are wanted


Directions = dict[Sector, list[States]]  # by stored sector
Sketch = dict[Sector, States]


class Residuals:
    """`sectors` are those that each fragment may grow into. The `vectors` are the roots' parts of one irrep each.

    `missing` sums r^2 / denominator for each of them.
    """

    def __init__(self, problem: Problem, model: CompleteModel, roots: Roots, threshold: float) -> None:
        self.problem, self.model, self.roots, self.threshold = problem, model, roots, threshold
        whole, count = weighted_vectors(roots, both=not model.hamiltonian.orthonormal), len(roots.energies)
        weights = np.array([model.irrep_weights(vector) for vector in whole])
        self._owners, self._irreps = np.nonzero(weights > 1e-3 * threshold)
        self.vectors = whole[self._owners] * (model.irreps == self._irreps[:, None])
        self.energies, self._left = roots.energies[self._owners % count], self._owners >= count
        self.levels = model.for_all_sectors([{s: np.diag(matrix) for s, matrix in own.items()} for own in model.fields])
        self.random = np.random.default_rng(SEED)
        self.missing = np.zeros(len(self.vectors))
        densities = model.hamiltonian.shared(lambda m: density(model, m, self.vectors))
        self.sectors = [
            reachable_sectors(problem, m, model.spaces[m], own, threshold) for m, own in enumerate(densities)
        ]
        self.dtype = np.float32 if any(map(is_costly, model.spaces)) and threshold >= SINGLE_FROM else np.float64
        self.heavy = model.hamiltonian.shared(lambda m: _heavy_states(model.spaces[m], densities[m], threshold))

    def project(self, fragment: int, probes: dict[int, Space]) -> tuple[Directions, list[Sketch]]:
        """The first-order amplitudes of r on states of the rest, and r times `probes` by partner and then vector."""
        doing(f"the residual on fragment {fragment + 1} of {len(self.sectors)}")
        model, (bra, rest_energies) = self.model, self._rest_states(fragment)
        bras = [bra, *(self._probe_bra(fragment, partner, own) for partner, own in probes.items())]
        irreps, environments = zip(*(pair for own in bras for pair in self._environments(fragment, own)))
        residuals = outside_residuals(model.spaces[fragment], environments, irreps, self.heavy[fragment], self.dtype)
        directions: Directions = {}
        for number, (residual, energy) in enumerate(zip(residuals, self.energies)):
            for sector, block in residual.items():
                diagonal = model.mean_field.packed_diagonal(fragment, sector)
                missing = divide_by_gaps(block.rows, block.irreps, diagonal, rest_energies[sector] - energy)
                self.missing[number] += self.copies(fragment, sector) * missing
                directions.setdefault(sector, []).append(block)
        return directions, residuals[len(self.vectors) :]

    def missing_energies(self) -> Array:
        """By root. Second order gives sum r_left r_right / denominator, which Cauchy and Schwarz bound by this."""
        whole = np.bincount(self._owners, self.missing)
        by_side = (whole * len(whole)).reshape(-1, len(self.roots.energies))
        return np.sqrt(by_side[0] * by_side[-1]) * np.linalg.norm(self.roots.left, axis=1)

    def partners(self, sector: Sector) -> list[Sector]:
        """The other sectors of a pair's blocks with this one, ascending. Only multiplets have several."""
        alpha, beta = self.model.hamiltonian.total
        if not self.model.basis.coupled:
            return [(alpha - sector[0], beta - sector[1])]
        electrons, own = alpha + beta - sum(sector), excess_of(sector)
        spins = range(abs(alpha - beta - own), alpha - beta + own + 1, 2)
        return [((electrons + spin) // 2, (electrons - spin) // 2) for spin in spins]

    def has_room(self, fragment: int, sector: Sector) -> bool:
        """Whether r can lie outside this fragment's space and another's at once."""
        spaces = self.model.spaces
        beside = len(spaces) > 2 or any(map(spaces[1 - fragment].room, self.partners(sector)))
        return beside and spaces[fragment].room(sector) > 0

    def probe_count(self, fragment: int, sector: Sector) -> int:
        """For each irrep; an even number, so that both parities get as many."""
        space, order = self.model.spaces[fragment], len(self.model.hamiltonian.group)
        return max(PROBES // 2, 2 * -(-(PROBES // 2 + space.counts.get(space.stored_as(sector), 0) // 8) // order))

    @cached_property
    def floors(self) -> list[dict[Sector, float]]:
        """By fragment and sector, the energy of the lowest determinant of all the blocks that it is part of."""
        mean_field, floors = self.model.mean_field, [dict[Sector, float]() for _ in self.sectors]
        lowest = [
            {sector: mean_field.diagonal(m, sector).min() for sector in own} for m, own in enumerate(self.sectors)
        ]
        basis = self.model.basis
        for block in blocks_with_total([list(own) for own in self.sectors], basis.total, basis.coupled):
            floor = sum(own[sector] for own, sector in zip(lowest, block)) + mean_field.block_shift(block)
            for own, sector in zip(floors, block):
                own[sector] = min(own.get(sector, np.inf), floor)
        return floors

    def copies(self, fragment: int, sector: Sector) -> int:
        """How many sectors a stored one stands for, those of a twin included."""
        twins = sum(space is self.model.spaces[fragment] for space in self.model.spaces)
        return twins * (2 if self.model.spaces[fragment].mirrored and sector[0] != sector[1] else 1)

    def _environments(self, fragment: int, bra: _Bra) -> Iterator[tuple[BySector, Environment]]:
        """For each vector, the irreps of its residuals and their weights."""
        terms = self.model.terms_of_h
        # The model's own tables are there already in double precision, and would have to be made a second time.
        on_probes_alone = bra.matrices is not self.model.matrices and len(bra.matrices) == 2
        dtype = self.dtype if on_probes_alone else np.float64
        sides = {
            left: Contraction(terms, bra.matrices, bra.basis.total, fragment, transposed=bool(left), dtype=dtype)
            for left in set(self._left)
        }
        for left, irrep, vector in zip(self._left, self._irreps, bra.kets):
            irreps = {sector: own ^ irrep for sector, own in bra.irreps.items()}
            yield irreps, sides[left].environment((bra.basis, bra.vector), irreps, (bra.ket_basis, vector), int(irrep))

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
        alone = dict.fromkeys(stored, np.zeros(1, np.int64))
        kinds = single.irreps([alone if m == fragment else own.irreps for m, own in enumerate(model.spaces)])
        states, energies, irreps = {}, {}, {}
        for sector, (positions,) in single.unfolding(fragment).items():
            own = rough[positions], kinds[positions].astype(np.int64)
            if len(model.spaces) > 2 and len(positions) > 2 * space.counts.get(sector, 0) + PROBES:
                rows = [vector[occupied[sector]] for vector in self.vectors if sector in occupied]
                found = self._fewer_states(np.vstack([np.zeros((0, len(positions))), *rows]), *own)
            else:
                found = np.eye(len(positions)), *own
            states[sector], energies[sector], irreps[sector] = found
        basis = model.basis.with_counts({fragment: {sector: len(own) for sector, own in states.items()}})
        vector = np.empty(basis.size)
        for sector, positions in basis.unfolding(fragment).items():
            vector[positions] = states[sector]
        return _Bra(basis, vector, irreps, model.matrices, model.basis, self.vectors), energies

    def _fewer_states(self, occupied: Array, diagonal: Array, kinds: Array) -> tuple[Array, Array, Array]:
        """The span of the `occupied` rows and probes outside it, with their energies and irreps."""
        states, energies, irreps = [], [], []
        count = max(PROBES // len(self.model.hamiltonian.group), PROBES // 2)
        for irrep in np.unique(kinds):
            stacked, own = occupied[:, kinds == irrep], diagonal[kinds == irrep]
            stacked = stacked[stacked.any(axis=1)]
            weights, mixing = np.linalg.eigh(stacked @ stacked.T)
            present = weights > 1e-3 * self.threshold
            span = (mixing[:, present] / np.sqrt(weights[present])).T @ stacked
            probes = self.random.standard_normal((count, len(own))) / np.sqrt(count)
            values, mixing = np.linalg.eigh((span * own) @ span.T)
            states.append(np.zeros((len(span) + count, len(kinds))))
            states[-1][:, kinds == irrep] = np.vstack([mixing.T @ span, probes - (probes @ span.T) @ span])
            energies += [values, np.full(count, np.median(own))]
            irreps.append(np.full(len(span) + count, irrep))
        return np.vstack(states), np.concatenate(energies), np.concatenate(irreps)

    def _probe_bra(self, fragment: int, partner: int, probes: Space) -> _Bra:
        """The partner's `probes` as states of the rest; beside further fragments, random sums of such products."""
        model, matrices = self.model, list(self.model.matrices)
        heavy, ket_basis, kets = self.heavy[partner], model.basis, self.vectors
        matrices[partner] = Matrices(probes, heavy.space if heavy else model.spaces[partner], self.dtype)
        if heavy:
            ket_basis = model.basis.with_counts({partner: heavy.space.counts})
            units = [{sector: np.eye(count) for sector, count in own.counts.items()} for own in model.spaces]
            rotations = model.for_all_sectors([*units[:partner], heavy.rotations, *units[partner + 1 :]])
            kets = np.array([ket_basis.transformed(vector, model.basis, rotations) for vector in kets])
        if len(model.spaces) == 2:
            sectors = {own for sector in probes.counts for own in self.partners(sector)} & self.sectors[fragment]
            irreps = {
                sector: np.concatenate([probes.irreps[own] for own in self.partners(sector) if own in probes.counts])
                for sector in sorted(sectors)
            }
        else:
            stored = [sector for sector in self.floors[fragment] if model.spaces[fragment].stored_as(sector) == sector]
            irreps = {
                sector: np.repeat(model.hamiltonian.group, self.probe_count(fragment, sector)) for sector in stored
            }
        basis = model.basis.with_counts({partner: probes.counts, fragment: {s: len(own) for s, own in irreps.items()}})
        if len(model.spaces) == 2:
            vector = np.zeros(basis.size)
            for positions in basis.unfolding(fragment).values():
                vector[np.diagonal(positions)] = 1.0
        else:
            vector = self.random.standard_normal(basis.size)
            for block, span in basis.spans.items():
                vector[span] /= np.sqrt(self.probe_count(fragment, block[fragment]))
        return _Bra(basis, vector, irreps, matrices, ket_basis, kets)


def reachable_sectors(
    problem: Problem, fragment: int, space: Space, densities: BySector, threshold: float
) -> set[Sector]:
    """The fragment's sectors, and those to which one term can pass weight enough to matter."""
    sectors = set(space.counts)
    for (alpha, beta), matrix in densities.items():
        for (up, down), share in _MOVES.items():
            if share * np.trace(matrix) > threshold:
                sectors |= {(alpha + up, beta + down), (alpha - up, beta - down)}
    if space.mirrored:
        sectors |= {(beta, alpha) for alpha, beta in sectors}
    lowest = 0 if space.multiplets else -np.inf
    return {sector for sector in sectors if excess_of(sector) >= lowest and problem.allows(fragment, sector)}


def is_costly(space: Space) -> bool:
    """Whether single precision saves enough to be worth kernels of its own."""
    amplitudes = sum(len(own) * int(own.layout.sizes.sum()) for own in space.stored.values())
    return amplitudes >= LONG or len(space.orbitals) * sum(space.counts.values()) >= WIDE


@kernel
def divide_by_gaps(rows: Array, irreps: Array, diagonal: Array, shifts: Array) -> float:
    """Divide each row by its gaps, diagonal[irrep] + shift, and return the sum of r^2 / gap."""
    total = 0.0
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            amplitude = rows[row, column] / max(diagonal[irreps[row], column] + shifts[row], SMALLEST_GAP)
            total += amplitude * rows[row, column]
            rows[row, column] = amplitude
    return total


def _heavy_states(space: Space, densities: BySector, threshold: float) -> Subset | None:
    """In a large fragment, the states heavy enough for the weight that they pass on to reach the filter."""
    large = any(len(own) > 1 and own.layout.sizes.sum() >= LARGE_SECTOR for own in space.stored.values())
    if not large or HEAVY * threshold > 1e-3:
        return None
    _, rotations = natural_states(space, densities, HEAVY * threshold)
    return Subset(rotations, space.rotated(rotations))
