"""The groups that an exciton model is summed from: those of an aggregate, or one of each translation in a crystal."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy.spatial.distance import cdist, pdist

from xrsolve.calculation.methods.excitons.congruent import centres_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site
from xrsolve.excitons.aggregate import PARTNERS
from xrsolve.excitons.lattice import cell_indices, cell_numbers, cells_within, site_centres
from xrsolve.expansion import Group, expansion_weights
from xrsolve.numerics.arrays import Array


@dataclass(frozen=True)
class Layout:
    """The `sites` that groups are made of: the deck's molecules and, in a crystal, their neighbours in other cells.

    The `groups`, and the keys of their `weights` in the sum, count within that list. `numbers` has each site's number
    in the model (see `excitons/lattice.py`), which for the deck's molecules is the same.
    """

    sites: list[Site]
    numbers: list[int]
    groups: list[Group]
    weights: dict[Group, int]
    vectors: Array | None = None  # a crystal's, in bohr

    @classmethod
    def of(cls, plan: Plan) -> "Layout":
        """The layout of a plan's groups."""
        sites, count = list(plan.sites), len(plan.sites)
        if not plan.deck.cell_vectors:
            weights = expansion_weights([*((m,) for m in range(count)), *plan.groups])
            return cls(sites, list(range(count)), plan.groups, weights)
        vectors = np.array(plan.deck.cell_vectors)
        pairs = _pairs_in_contact(plan, vectors)
        numbers = [*range(count), *sorted({second for _, second in pairs if second >= count})]
        for cell, m in (divmod(number, count) for number in numbers[count:]):
            sites.append(replace(sites[m], positions=sites[m].positions + cell_indices(cell) @ vectors))
        groups: list[Group] = [(first, numbers.index(second)) for first, second in pairs]
        ends = Counter(site % count for pair in pairs for site in pair)
        return cls(
            sites, numbers, groups, {(m,): 1 - ends[m] for m in range(count)} | dict.fromkeys(groups, 1), vectors
        )

    def in_model(self, groups: Sequence[Group]) -> list[Group]:
        """These groups, with their sites numbered as in the model."""
        return [tuple(self.numbers[k] for k in group) for group in groups]

    def weights_of(self, groups: Sequence[Group]) -> list[int]:
        """The weight in the sum of each of these groups, whose sites may be listed in any order."""
        return [self.weights[tuple(sorted(group))] for group in groups]

    def solved_pairs(self) -> list[Group]:
        """The groups of two, numbered as in the model."""
        return self.in_model([group for group in self.groups if len(group) == 2])


def pairs_within(plan: Plan, layout: Layout, separation: float | None) -> tuple[list[Group], float | None]:
    """The pairs of chromophores that are solved or whose centres are within a separation; and that, unless all are.

    The separation is in the deck's units. Its default keeps PARTNERS pairs for each molecule.
    """
    chromophores, centres, unit = plan.deck.chromophores, centres_of(plan.sites), plan.deck.bohr_per_unit
    most = PARTNERS * len(chromophores)
    if layout.vectors is None:
        pairs, distances = list(combinations(chromophores, 2)), pdist(centres[chromophores]) / unit
    else:
        # A sphere with the volume of 6 PARTNERS cells holds three times the partners that the default needs.
        reach = separation * unit if separation else (1.5 * PARTNERS * abs(np.linalg.det(layout.vectors))) ** (1 / 3)
        pairs = _lattice_pairs(chromophores, centres, layout.vectors, reach + 1e-5)
        ends = site_centres(np.array(pairs, int).reshape(-1, 2), centres, layout.vectors)
        distances = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / unit
    if separation is None and len(pairs) > most:
        separation = float(np.partition(distances, most)[most])
    if separation is None or (layout.vectors is None and separation >= distances.max(initial=0.0)):
        return list(pairs), None
    near = (pairs[k] for k in np.flatnonzero(distances <= separation + 1e-6))
    return sorted({*near, *layout.solved_pairs()}), separation


def _pairs_in_contact(plan: Plan, vectors: Array) -> list[tuple[int, int]]:
    """A crystal's pairs whose nearest atoms are within the cutoff."""
    sites, cutoff = plan.sites, (plan.deck.keys.many_body.cutoff or 0.0) * plan.deck.bohr_per_unit
    reach = cutoff + 2 * max(site.radii[-1] for site in sites)

    def contact(first: int, second: int) -> float:
        cell, n = divmod(second, len(sites))
        return float(cdist(sites[first].positions, sites[n].positions + cell_indices(cell) @ vectors).min())

    contacts = {pair: contact(*pair) for pair in _lattice_pairs(range(len(sites)), centres_of(sites), vectors, reach)}
    if min(contacts.values(), default=np.inf) < 1.0:
        raise plan.deck.source.error(("lattice",), "once the cell is repeated, its molecules run into each other")
    return [pair for pair, distance in contacts.items() if distance <= cutoff + 1e-9]


def _lattice_pairs(molecules: Sequence[int], centres: Array, vectors: Array, reach: float) -> list[tuple[int, int]]:
    """Each pair of these molecules' copies whose centres are within `reach`, in its one translation of `lattice.py`."""
    pairs = []
    for m, n in product(molecules, repeat=2):
        offset = centres[n] - centres[m]
        cells = cells_within(vectors, reach + float(np.linalg.norm(offset)))
        sites = n + len(centres) * cell_numbers(cells[np.linalg.norm(offset + cells @ vectors, axis=1) <= reach])
        pairs += [(m, site) for site in sites.tolist() if site > m]
    return pairs
