"""What the roots are made of, in terms of the eigenstates of the isolated fragments.

The solver's model states are whatever mixtures describe the roots best, and mean little one by one. So the roots are
projected on products of the fragments' own multiplets. The *weight* of a root in a subspace with the projector P is
<left| P |right>. Its left and right eigenvectors differ only where H is not symmetric.
"""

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

SAME_LEVEL = 1e-5  # hartree; the width of a fragment's ground level, which rounded coordinates split by less

# The weight of a root, for each fragment and charge, that may be left without a name. Less would call for ever more of
# the fragment's eigenstates, each of which costs an FCI.
UNNAMED = 0.1
IGNORED_CHARGE = UNNAMED / 4  # the weight up to which a fragment's charge gets no named state at all
MOST_NAMED = 32  # multiplets for each fragment and charge, which bounds that cost for roots that lie very high

NEGLIGIBLE = 1e-5  # amplitude; a product of named states is listed only if it has more in some root
WEIGHTLESS = 1e-13  # weight; lighter products are dropped on the way, since the list of all would fill the memory

# For each sector of one fragment, the overlaps [model state, state of a subspace] that define that subspace.
Overlaps = dict[Sector, Array]


@dataclass(frozen=True)
class NamedProduct:
    """A product of one multiplet of each fragment, such as A(T1) B(S0), with its amplitudes in the roots.

    `left` and `right` are [product of the multiplets' members, root].
    """

    multiplets: tuple[Multiplet, ...]
    left: Array
    right: Array

    @property
    def weights(self) -> Array:
        """The weight of this product in each root."""
        return np.sum(self.left * self.right, axis=0)


def characters(model: AnyModel, roots: Roots, fragments: Sequence[FragmentFCI], pure: bool) -> dict[str, Array]:
    """The weights of four kinds of product in each root, which add up to 1.

        ground             every fragment is in its ground level
        local              one fragment is excited
        charge_transfer    some fragments have gained or lost electrons
        double             two or more fragments are excited, with no charge moved

    If `pure`, a fragment's ground level is the lowest of the total spin that its sector implies, and not of any spin.
    """
    both = _both_sides(model, roots)
    neutrals = [_of_charge(space, fci, 0) for space, fci in zip(model.spaces, fragments)]
    grounds = [_overlaps(space, _ground_level(fci, pure))[0] for space, fci in zip(model.spaces, fragments)]
    neutral, ground = _weights(both, neutrals), _weights(both, grounds)
    # For each fragment m, the subspace in which m is in any neutral state and all others are in their ground levels.
    one_free = ([*grounds[:m], any_state, *grounds[m + 1 :]] for m, any_state in enumerate(neutrals))
    local = sum(_weights(both, subspaces) - ground for subspaces in one_free)
    # Where left and right vectors differ, a weight can be slightly negative.
    weights = np.array([ground, local, 1 - neutral, neutral - ground - local]).clip(0)
    return dict(zip(("ground", "local", "charge_transfer", "double"), weights / weights.sum(axis=0)))


def named_products(model: AnyModel, roots: Roots, fragments: Sequence[FragmentFCI]) -> list[NamedProduct]:
    """The products of as many of the fragments' lowest multiplets as it takes to name nearly all of each root."""
    named = [_needed_multiplets(model, roots, m, fci) for m, fci in enumerate(fragments)]
    overlaps, numbers = zip(*(_overlaps(space, multiplets) for space, multiplets in zip(model.spaces, named)))
    projected = _both_sides(model, roots).transformed(overlaps, WEIGHTLESS)
    products = projected.products  # of one member of a multiplet for each fragment
    if not products.size:  # a state of high spin can lie above all that get a name
        return []
    left, right = np.split(projected.rows, 2)
    multiplet_numbers = products.looked_up(products.numbering.flattened(numbers, np.int64))  # [fragment, product]
    electrons = np.moveaxis(products.looked_up(products.numbering.electrons), 2, 1).reshape(-1, products.size)
    # The order of the members must be a fixed one, since it sets the signs of the diabatic couplings.
    order = np.lexsort(np.vstack([electrons, products.states])[::-1])
    members: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for product in order[np.abs(right[:, order]).max(axis=0) > NEGLIGIBLE]:
        members[tuple(multiplet_numbers[:, product])].append(product)
    return [
        NamedProduct(tuple(named[m][k] for m, k in enumerate(key)), left[:, columns].T, right[:, columns].T)
        for key, columns in sorted(members.items())
    ]


def _ground_level(fci: FragmentFCI, pure: bool) -> list[Multiplet]:
    """The multiplets that are degenerate with a fragment's ground state."""
    energy = fci.lowest_of_spin(pure)
    multiplets = lowest_multiplets(fci, 0, 1, energy + SAME_LEVEL)
    return [multiplet for multiplet in multiplets if multiplet.energy > energy - SAME_LEVEL]


def _needed_multiplets(model: AnyModel, roots: Roots, fragment: int, fci: FragmentFCI) -> list[Multiplet]:
    """A fragment's lowest multiplets of each charge, doubled in number until little of any root is left unnamed."""
    space = model.spaces[fragment]
    densities = model.basis.reduced(fragment, roots.left, roots.right)  # by sector, as [root, state, state]

    def weights(subspace: Overlaps) -> Array:
        parts = (
            np.sum(densities[sector] @ overlaps * overlaps, axis=(1, 2))
            for sector, overlaps in subspace.items()
            if sector in densities
        )
        return sum(parts, np.zeros(len(roots.right)))

    named = []
    for charge in sorted({fci.charge(sector) for sector in densities}):
        total = weights(_of_charge(space, fci, charge))
        if total.max() <= IGNORED_CHARGE:
            continue
        count = 1
        multiplets = lowest_multiplets(fci, charge, count)
        while count < MOST_NAMED and (total - weights(_overlaps(space, multiplets)[0])).max() > UNNAMED:
            count *= 2
            multiplets = lowest_multiplets(fci, charge, count)
        named += multiplets
    return named


def _of_charge(space: Space, fci: FragmentFCI, charge: int) -> Overlaps:
    """The subspace of all model states with a relative charge."""
    return {sector: np.eye(count) for sector, count in space.counts.items() if fci.charge(sector) == charge}


def _overlaps(space: Space, multiplets: Sequence[Multiplet]) -> tuple[Overlaps, dict[Sector, list[int]]]:
    """The overlaps of the model states with the multiplets' members, and the index of each member's multiplet."""
    overlaps, numbers = {}, {}
    for sector in space.counts:
        present = [k for k, multiplet in enumerate(multiplets) if sector in multiplet.members]
        if present:
            members = np.stack([multiplets[k].members[sector] for k in present], axis=2)
            overlaps[sector] = space.states(sector).overlaps_with(members)
            numbers[sector] = present
    return overlaps, numbers


def _both_sides(model: AnyModel, roots: Roots) -> Expansion:
    """The roots' left vectors and then their right vectors, as the rows of one expansion."""
    return Expansion(model.products, np.vstack([roots.left, roots.right])).heavier_than(WEIGHTLESS)


def _weights(both: Expansion, subspaces: Sequence[Overlaps]) -> Array:
    """The weight of each root in the product of one subspace of each fragment, from `_both_sides`."""
    left, right = np.split(both.transformed(subspaces, WEIGHTLESS).rows, 2)
    return np.sum(left * right, axis=1)
