"""What the roots are made of, in terms of the isolated fragments' eigenstates. A weight is <left| P |right>."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.properties.multiplets import Multiplet, lowest_multiplets
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.product_list import Expansion

SAME_LEVEL = 1e-5  # hartree; rounded coordinates split a degenerate ground state by less
UNNAMED = 0.1  # the weight of a root, for each fragment and charge, that may be left without a name
MOST_NAMED = 32  # multiplets for each fragment and charge
NEGLIGIBLE = 1e-5  # amplitude
WEIGHTLESS = 1e-13  # lighter products are dropped on the way

Overlaps = dict[Sector, Array]  # [model state, other state]


@dataclass(frozen=True)
class NamedProduct:
    """One multiplet of each fragment, and the roots' amplitudes as [product of their members, root]."""

    multiplets: tuple[Multiplet, ...]
    left: Array
    right: Array

    @property
    def weights(self) -> Array:
        return np.sum(self.left * self.right, axis=0)


def characters(model: AnyModel, roots: Roots, fragments: Sequence[FragmentFCI], pure: bool) -> dict[str, Array]:
    """Weights that add up to 1: with charge moved; or else with no, one or more fragments out of their ground level."""
    own_charge, grounds, both = [], [], _both_sides(model, roots)
    for space, fci in zip(model.spaces, fragments):
        energy = fci.lowest_of_spin(pure)
        level = [own for own in lowest_multiplets(fci, 0, 1, energy + SAME_LEVEL) if own.energy > energy - SAME_LEVEL]
        own_charge.append(_of_charge(space, fci, 0))
        grounds.append(_overlaps(space, level)[0])
    neutral, ground = _weights(both, own_charge), _weights(both, grounds)
    one_free = ([*grounds[:m], own, *grounds[m + 1 :]] for m, own in enumerate(own_charge))
    local = sum(_weights(both, own) - ground for own in one_free)
    weights = np.array([ground, local, 1 - neutral, neutral - ground - local]).clip(0)  # unlike sides can go below
    return dict(zip(("ground", "local", "charge_transfer", "double"), weights / weights.sum(axis=0)))


def named_products(model: AnyModel, roots: Roots, fragments: Sequence[FragmentFCI]) -> list[NamedProduct]:
    """The products of as many of the lowest multiplets as it takes to name nearly all of each root."""
    named = [_needed_multiplets(model, roots, m, fci) for m, fci in enumerate(fragments)]
    overlaps, numbers = zip(*(_overlaps(space, own) for space, own in zip(model.spaces, named)))
    projected = _both_sides(model, roots).transformed(overlaps, WEIGHTLESS)
    products, (left, right) = projected.products, np.split(projected.rows, 2)
    if not products.size:  # a state of high spin can lie above all that get a name
        return []
    multiplets = products.each(products.numbering.flattened(numbers, np.int64))
    sectors = np.moveaxis(products.each(products.numbering.electrons), 2, 1).reshape(-1, products.size)
    order = np.lexsort(np.vstack([sectors, products.states])[::-1])  # a fixed one, since it sets the couplings' signs
    places: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for place in order[np.abs(right[:, order]).max(axis=0) > NEGLIGIBLE]:
        places[tuple(multiplets[:, place])].append(place)
    return [
        NamedProduct(tuple(own[k] for own, k in zip(named, key)), left[:, where].T, right[:, where].T)
        for key, where in sorted(places.items())
    ]


def _needed_multiplets(model: AnyModel, roots: Roots, fragment: int, fci: FragmentFCI) -> list[Multiplet]:
    space, densities, named = model.spaces[fragment], model.basis.reduced(fragment, roots.left, roots.right), []

    def weights(overlaps: Overlaps) -> Array:
        parts = (np.sum(densities[s] @ own * own, axis=(1, 2)) for s, own in overlaps.items() if s in densities)
        return sum(parts, np.zeros(len(roots.right)))

    for charge in sorted({fci.charge(sector) for sector in densities}):
        total, count = weights(_of_charge(space, fci, charge)), 0
        found: list[Multiplet] = []
        while count < MOST_NAMED and (total - weights(_overlaps(space, found)[0])).max() > UNNAMED / (
            1 if count else 4
        ):
            found = lowest_multiplets(fci, charge, count := max(2 * count, 1))
        named += found
    return named


def _of_charge(space: Space, fci: FragmentFCI, charge: int) -> Overlaps:
    return {sector: np.eye(count) for sector, count in space.counts.items() if fci.charge(sector) == charge}


def _overlaps(space: Space, multiplets: Sequence[Multiplet]) -> tuple[Overlaps, dict[Sector, list[int]]]:
    """Those of the space with the multiplets' members, and the multiplet of each member."""
    numbers = {sector: [k for k, own in enumerate(multiplets) if sector in own.members] for sector in space.counts}
    numbers, overlaps = {sector: own for sector, own in numbers.items() if own}, {}
    for sector, own in numbers.items():
        members = np.stack([multiplets[k].members[sector] for k in own], axis=2)
        overlaps[sector] = space.states(sector).overlaps_with(members)
    return overlaps, numbers


def _both_sides(model: AnyModel, roots: Roots) -> Expansion:
    return Expansion(model.products, np.vstack([roots.left, roots.right])).heavier_than(WEIGHTLESS)


def _weights(both: Expansion, overlaps: Sequence[Overlaps]) -> Array:
    left, right = np.split(both.transformed(overlaps, WEIGHTLESS).rows, 2)
    return np.sum(left * right, axis=1)
