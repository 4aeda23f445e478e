"""The residuals r = (H - E) Psi of the left and right vectors over all products, seen only through projections.

r is as large as the full CI vector, and is never formed. One fragment, the *open* one, is left in its determinant
basis. All others, the *rest*, are projected on a few states k. Then

    g[determinant, k] = <determinant, state k of the rest| r>

costs only as much as one pass of `xr.gradient`. The states k are products of the other fragments' present states, which
gives polarization and charge transfer. Or they are *probes*, random CI vectors outside the space of one other fragment,
the *partner*, which gives dispersion (`sketch.py`).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import density, natural_states, weighted_vectors
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.directions import SEED, divide_by_gaps, reachable_sectors
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.contraction import Contraction, Environment, stacked_irreps
from xrsolve.xr.eigen import Roots
from xrsolve.xr.gradient import Subset, outside_residuals
from xrsolve.xr.product_list import BySector
from xrsolve.xr.products import ProductBasis, blocks_with_total

PROBES = 8  # for each sector, at least; fewer find fewer new states in a step, and more cost more
NEGLIGIBLE = 1e-3  # of the filter: a part of a vector that weighs less cannot lead to a state that passes
# In a large fragment, the operators that change the sector act only on states that weigh over HEAVY times the filter.
# A lighter state passes on too little weight to another sector to matter.
HEAVY = 300
MOST_LEFT_OUT = 1e-3  # a weight; if HEAVY times the filter is above it, those operators act on all states
SINGLE_FROM = 1e-10  # the tightest filter at which single precision is enough for the directions

Directions = dict[Sector, list[States]]  # one fragment's first-order amplitudes, by stored sector
Sketch = dict[Sector, States]  # one vector's r times a partner's probes, by the open fragment's stored sector


@dataclass(frozen=True)
class _Bra:
    """The states k of the rest on which r is projected, as one vector whose index on the open fragment is k."""

    basis: ProductBasis
    vector: Array
    irreps: BySector  # of the states k, by the open fragment's sector
    matrices: list[Matrices]  # each fragment's, between the states of this bra and those of the kets
    ket_basis: ProductBasis
    kets: Array  # [vector, product]: the vectors whose residuals are wanted


class Residuals:
    """The residuals of a model's roots at the filter `threshold`.

    Each right vector, and each left one if H is not symmetric, is split into its parts of one irrep.
    """

    def __init__(self, problem: Problem, model: CompleteModel, roots: Roots, threshold: float) -> None:
        self.problem = problem
        self.model = model
        self.roots = roots
        self.threshold = threshold
        self.random = np.random.default_rng(SEED)

        unsplit = weighted_vectors(roots, both=not model.hamiltonian.orthonormal)
        weights = np.array([model.irrep_weights(vector) for vector in unsplit])
        self._sources, self._irreps = np.nonzero(weights > NEGLIGIBLE * threshold)  # of each part
        self._is_left = self._sources >= len(roots.energies)
        self.vectors = unsplit[self._sources] * (model.irreps == self._irreps[:, None])  # [part, product]
        self.energies = roots.energies[self._sources % len(roots.energies)]
        self.missing = np.zeros(len(self.vectors))  # the sum of r^2 / gap over the projections so far, in hartree

        densities = model.hamiltonian.shared(lambda m: density(model, m, self.vectors))
        self.sectors = [  # into which each fragment may grow
            reachable_sectors(problem, m, space, densities[m], threshold) for m, space in enumerate(model.spaces)
        ]
        self._state_energies = model.for_all_sectors(
            [{sector: np.diag(matrix) for sector, matrix in field.items()} for field in model.fields]
        )
        is_single = problem.strategy.uses_single_precision(model.spaces) and threshold >= SINGLE_FROM
        self._dtype = np.float32 if is_single else np.float64
        self._heavy = model.hamiltonian.shared(lambda m: self._heavy_states(model.spaces[m], densities[m]))

    def project(self, fragment: int, probes: dict[int, Space]) -> tuple[Directions, list[Sketch]]:
        """Compute g[determinant, k] with `fragment` open, in a single pass over its states. Returns two things.

        directions  [stored sector][vector]: g / gap, where k runs over the present states of the rest. These are
                    first-order amplitudes, and their g^2 / gap is added to `missing`.
        sketches    g itself, where k runs over probes[partner]: one `Sketch` for each partner and each vector,
                    the vectors running fastest.
        """
        doing(f"the residual on fragment {fragment + 1} of {len(self.sectors)}")
        model = self.model
        rest_bra, rest_energies = self._rest_bra(fragment)
        bras = [rest_bra, *(self._probe_bra(fragment, partner, space) for partner, space in probes.items())]
        counts, irreps, environments = zip(*(group for bra in bras for group in self._environments(fragment, bra)))
        stacked = outside_residuals(model.spaces[fragment], environments, irreps, self._heavy[fragment], self._dtype)
        residuals = [of_vector for count, group in zip(counts, stacked) for of_vector in _unstacked(group, count)]

        directions: Directions = {}
        for part, (residual, energy) in enumerate(zip(residuals, self.energies)):
            for sector, states in residual.items():
                diagonal = model.mean_field.packed_diagonal(fragment, sector)
                second_order = divide_by_gaps(states.rows, states.irreps, diagonal, rest_energies[sector] - energy)
                self.missing[part] += self.copies(fragment, sector) * second_order
                directions.setdefault(sector, []).append(states)
        return directions, residuals[len(self.vectors) :]

    def missing_energies(self) -> Array:
        """The second-order energy of each root, sum r_left r_right / gap, as a positive number in hartree.

        Where the two sides differ this is the Cauchy-Schwarz bound on it.
        """
        by_vector = np.bincount(self._sources, self.missing)
        by_side = (by_vector * len(by_vector)).reshape(-1, len(self.roots.energies))  # for vectors of unit norm
        return np.sqrt(by_side[0] * by_side[-1]) * np.linalg.norm(self.roots.left, axis=1)

    def partners(self, sector: Sector) -> list[Sector]:
        """In a pair, the other fragment's sectors that go with this one, ascending. Only multiplets have several."""
        alpha, beta = self.model.hamiltonian.total
        if not self.model.basis.coupled:
            return [(alpha - sector[0], beta - sector[1])]
        electrons = alpha + beta - sum(sector)
        unpaired = range(abs(alpha - beta - excess_of(sector)), alpha - beta + excess_of(sector) + 1, 2)
        return [((electrons + count) // 2, (electrons - count) // 2) for count in unpaired]

    def has_room(self, fragment: int, sector: Sector) -> bool:
        """Whether r can lie outside this fragment's space, in this sector, and outside another's at once."""
        spaces = self.model.spaces
        room_beside = len(spaces) > 2 or any(map(spaces[1 - fragment].room, self.partners(sector)))
        return room_beside and spaces[fragment].room(sector) > 0

    def probe_count(self, fragment: int, sector: Sector) -> int:
        """The number of probes of each irrep in a sector: about (PROBES + its states / 4) / (the number of irreps).

        It is at least PROBES / 2, and even, so that both parities under the exchange of alpha and beta get as many.
        """
        space = self.model.spaces[fragment]
        pairs = PROBES // 2 + space.counts.get(space.stored_as(sector), 0) // 8
        return max(PROBES // 2, 2 * ceil(pairs / len(self.model.hamiltonian.group)))

    @cached_property
    def floors(self) -> list[dict[Sector, float]]:
        """[fragment][sector]: the mean-field energy of the whole system's lowest determinant that has this sector."""
        mean_field = self.model.mean_field
        basis = self.model.basis
        lowest = [
            {sector: mean_field.diagonal(m, sector).min() for sector in sectors}
            for m, sectors in enumerate(self.sectors)
        ]
        floors: list[dict[Sector, float]] = [{} for _ in self.sectors]
        for block in blocks_with_total([list(sectors) for sectors in self.sectors], basis.total, basis.coupled):
            floor = sum(lowest[m][sector] for m, sector in enumerate(block)) + mean_field.block_shift(block)
            for by_sector, sector in zip(floors, block):
                by_sector[sector] = min(by_sector.get(sector, np.inf), floor)
        return floors

    def copies(self, fragment: int, sector: Sector) -> int:
        """How many sectors a stored one stands for: itself, its mirror image, and those of a twin."""
        space = self.model.spaces[fragment]
        twins = sum(other is space for other in self.model.spaces)
        return twins * (2 if space.mirrored and sector[0] != sector[1] else 1)

    def _heavy_states(self, space: Space, densities: BySector) -> Subset | None:
        """In a large fragment, the only states that the costly operators need act on; otherwise None for all."""
        large_sector = self.problem.strategy.large_sector
        is_large = any(
            len(states) > 1 and states.layout.sizes.sum() >= large_sector for states in space.stored.values()
        )
        if not is_large or HEAVY * self.threshold > MOST_LEFT_OUT:
            return None
        _, rotations = natural_states(space, densities, HEAVY * self.threshold)
        return Subset(rotations, space.rotated(rotations))

    def _environments(self, fragment: int, bra: _Bra) -> Iterator[tuple[int, BySector, Environment]]:
        """Yield the weights of the open fragment's operators for all right vectors together, and then for the left.

        Each environment comes after its number of vectors and the irreps of its projections (vector, k).
        """
        # The model's matrices are there already in double precision, and would have to be made a second time.
        on_probes_alone = bra.matrices is not self.model.matrices and len(bra.matrices) == 2
        dtype = self._dtype if on_probes_alone else np.float64
        terms = self.model.terms_of_h
        for is_left in np.unique(self._is_left).tolist():
            contraction = Contraction(terms, bra.matrices, bra.basis.total, fragment, transposed=is_left, dtype=dtype)
            kets, totals = bra.kets[self._is_left == is_left], self._irreps[self._is_left == is_left]
            environment = contraction.environment((bra.basis, bra.vector), bra.irreps, (bra.ket_basis, kets), totals)
            yield len(kets), stacked_irreps(bra.irreps, totals), environment

    def _rest_bra(self, fragment: int) -> tuple[_Bra, BySector]:
        """The present states of the rest for each sector of the open fragment, and their mean-field energies.

        A pair uses all of the partner's states. Where the rest has too many products, it uses the combinations that the
        vectors occupy, with random probes standing in for all others. That saves a tenth or more of a trimer's time.
        """
        model = self.model
        space = model.spaces[fragment]
        sectors = [sector for sector in sorted(self.sectors[fragment]) if space.stored_as(sector) == sector]
        rest, product_energies, product_irreps = self._rest_products(fragment, sectors)
        occupied = model.basis.unfolding(fragment)

        states, energies, irreps = {}, {}, {}
        for sector, (positions,) in rest.unfolding(fragment).items():
            energies[sector] = product_energies[positions]
            irreps[sector] = product_irreps[positions].astype(np.int64)
            if len(model.spaces) > 2 and len(positions) > 2 * space.counts.get(sector, 0) + PROBES:
                rows = [vector[occupied[sector]] for vector in self.vectors if sector in occupied]
                states[sector], energies[sector], irreps[sector] = self._fewer_states(
                    np.vstack([np.zeros((0, len(positions))), *rows]), energies[sector], irreps[sector]
                )
            else:
                states[sector] = np.eye(len(positions))

        basis = model.basis.with_counts({fragment: {sector: len(rows) for sector, rows in states.items()}})
        vector = np.empty(basis.size)
        for sector, positions in basis.unfolding(fragment).items():
            vector[positions] = states[sector]
        return _Bra(basis, vector, irreps, model.matrices, model.basis, self.vectors), energies

    def _rest_products(self, fragment: int, sectors: list[Sector]) -> tuple[ProductBasis, Array, Array]:
        """The products of the other fragments' states that go with these sectors, and their energies and irreps.

        The basis gives the open fragment one placeholder in each sector, with no energy and the symmetric irrep.
        """
        model = self.model
        basis = model.basis.with_counts({fragment: dict.fromkeys(sectors, 1)})
        energies = list(self._state_energies)
        energies[fragment] = dict.fromkeys(sectors, np.zeros(1))
        irreps = [space.irreps for space in model.spaces]
        irreps[fragment] = dict.fromkeys(sectors, np.zeros(1, np.int64))
        return basis, model.rough_energies(basis, energies), basis.irreps(irreps)

    def _fewer_states(self, occupied: Array, energies: Array, irreps: Array) -> tuple[Array, Array, Array]:
        """A short set of states of the rest, to project on in place of all its products.

        In each irrep, these are orthonormal states that span the rows occupied[row, product], and then random vectors
        outside that span. `energies` and `irreps` are those of the products. Returns the states as [state, product],
        their mean-field energies, and their irreps.
        """
        states, state_energies, state_irreps = [], [], []
        count = max(PROBES // len(self.model.hamiltonian.group), PROBES // 2)
        for irrep in np.unique(irreps):
            diagonal = energies[irreps == irrep]
            rows = occupied[:, irreps == irrep]
            rows = rows[rows.any(axis=1)]
            weights, mixing = np.linalg.eigh(rows @ rows.T)
            present = weights > NEGLIGIBLE * self.threshold
            span = (mixing[:, present] / np.sqrt(weights[present])).T @ rows
            span_energies, mixing = np.linalg.eigh((span * diagonal) @ span.T)
            probes = self.random.standard_normal((count, len(diagonal))) / np.sqrt(count)

            of_irrep = np.zeros((len(span) + count, len(irreps)))
            of_irrep[:, irreps == irrep] = np.vstack([mixing.T @ span, probes - (probes @ span.T) @ span])
            states.append(of_irrep)
            state_energies += [span_energies, np.full(count, np.median(diagonal))]
            state_irreps.append(np.full(len(of_irrep), irrep))
        return np.vstack(states), np.concatenate(state_energies), np.concatenate(state_irreps)

    def _probe_bra(self, fragment: int, partner: int, probes: Space) -> _Bra:
        """The states k of the rest that are made from a partner's `probes`.

        In a pair, each k is one probe. With more fragments, each k is a random combination of the products of a probe
        with the present states of the remaining fragments.
        """
        model = self.model
        heavy = self._heavy[partner]
        matrices = list(model.matrices)
        matrices[partner] = Matrices(probes, heavy.space if heavy else model.spaces[partner], self._dtype)
        ket_basis, kets = self._on_heavy_states(partner, heavy) if heavy else (model.basis, self.vectors)

        irreps = self._probe_irreps(fragment, probes)
        counts = {sector: len(of_sector) for sector, of_sector in irreps.items()}
        basis = model.basis.with_counts({partner: probes.counts, fragment: counts})
        if len(model.spaces) == 2:
            vector = np.zeros(basis.size)
            for positions in basis.unfolding(fragment).values():
                vector[np.diagonal(positions)] = 1.0
        else:
            vector = self.random.standard_normal(basis.size)
            for block, span in basis.spans.items():
                vector[span] /= np.sqrt(self.probe_count(fragment, block[fragment]))
        return _Bra(basis, vector, irreps, matrices, ket_basis, kets)

    def _probe_irreps(self, fragment: int, probes: Space) -> BySector:
        """The irreps of the states of the rest that are made from a partner's probes, by the open fragment's sector."""
        if len(self.model.spaces) > 2:
            stored_as = self.model.spaces[fragment].stored_as
            return {
                sector: np.repeat(self.model.hamiltonian.group, self.probe_count(fragment, sector))
                for sector in self.floors[fragment]
                if stored_as(sector) == sector
            }
        sectors = {sector for probed in probes.counts for sector in self.partners(probed)} & self.sectors[fragment]
        return {
            sector: np.concatenate([probes.irreps[s] for s in self.partners(sector) if s in probes.counts])
            for sector in sorted(sectors)
        }

    def _on_heavy_states(self, partner: int, heavy: Subset) -> tuple[ProductBasis, Array]:
        """The vectors projected on a partner's heavy states, and the basis that they are then over."""
        model = self.model
        basis = model.basis.with_counts({partner: heavy.space.counts})
        rotations = [{sector: np.eye(count) for sector, count in space.counts.items()} for space in model.spaces]
        rotations[partner] = heavy.rotations
        rotations = model.for_all_sectors(rotations)
        return basis, np.array([basis.transformed(vector, model.basis, rotations) for vector in self.vectors])


def _unstacked(stacked: dict[Sector, States], count: int) -> Iterator[dict[Sector, States]]:
    """Yield the projections of each of `count` vectors, from rows that go by (vector, k) in each sector."""
    for vector in range(count):
        yield {
            sector: states[len(states) * vector // count : len(states) * (vector + 1) // count]
            for sector, states in stacked.items()
        }
