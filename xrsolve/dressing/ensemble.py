"""The states that the dressing is made for, and how a three-body operator is reduced with their help.

In the ensemble's normal order, a three-body operator is a constant, a one-body and a two-body part, and a remainder,
which is dropped. Those parts follow from the three-particle density, written in the lower ones and the cumulant:

    three = one ^ (two - 2/3 uncorrelated) + cumulant

The wedge ^ puts the one-particle density on each of three creators and each of three annihilators. The reduced
operator is this expression to first order in `one` and `two`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from xrsolve.dressing.operator import ActiveOperator
from xrsolve.fragment.densities import Densities, densities_up_to_three
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array

CREATORS, ANNIHILATORS = "prt", "qsu"  # of c_p c_r c_t a_u a_s a_q; each creator has the spin of the one below it


@dataclass(frozen=True)
class Ensemble:
    """The `densities` of a product of fragments, and each fragment's three-particle cumulant[p, q, r, s, t, u].

    The cumulants enter only the constant of a reduced operator. If there are none, they count as zero.
    """

    densities: Densities
    cumulants: tuple[Array, ...]

    @classmethod
    def of(cls, groups: Sequence[States]) -> Ensemble:
        """One fragment's: these states with equal weights, each averaged over its spin projections."""
        densities, cumulant = densities_up_to_three(groups)
        pairs = densities.two - 2 / 3 * densities.uncorrelated
        for factor, single, pair in _wedge():
            cumulant -= np.einsum(f"{single},{pair}->pqrstu", factor * densities.one, pairs)
        return cls(densities, (cumulant,))

    @classmethod
    def product(cls, parts: Sequence[Ensemble]) -> Ensemble:
        densities = Densities.product([part.densities for part in parts])
        return cls(densities, tuple(cumulant for part in parts for cumulant in part.cumulants))

    def reduced(self, indices: str, left: Array, right: Array) -> ActiveOperator:
        """The three-body operator whose coefficient[p, q, r, s, t, u] is left times right, summed over their index k.

        `indices` names the axes of both, as in "kprs,kqut". The coefficients themselves are never formed.
        """
        densities, uncorrelated = self.densities, self.densities.uncorrelated
        pairs, one, two = densities.two - 2 * uncorrelated, np.zeros_like(densities.one), np.zeros_like(densities.two)
        for factor, single, pair in _wedge():
            two += factor * _contracted(f"{indices},{single}->{pair}", left, right, densities.one)
            one += factor * _contracted(f"{indices},{pair}->{single}", left, right, pairs)
        constant, start = -np.vdot(two, densities.two - 4 / 3 * uncorrelated), 0
        for cumulant in self.cumulants:
            within = (slice(None), *[slice(start, start := start + len(cumulant))] * 3)
            constant += _contracted(f"{indices},pqrstu->", left[within], right[within], cumulant)
        return ActiveOperator(float(constant), one, two)


def _wedge() -> Iterator[tuple[float, str, str]]:
    """Its nine terms: a factor, and the indices of the one-particle and the two-particle density.

    Joining a creator to another electron's annihilator is an exchange, which needs equal spins and so gives -1/2.
    """
    for creator, annihilator in product(range(3), repeat=2):
        rest = ANNIHILATORS.replace(ANNIHILATORS[annihilator], ANNIHILATORS[creator])
        pair = "".join(CREATORS[k] + rest[k] for k in range(3) if k != creator)
        yield 1.0 if creator == annihilator else -0.5, CREATORS[creator] + ANNIHILATORS[annihilator], pair


def _contracted(indices: str, *tensors: Array) -> Array:
    """By the cheapest pair of matrix products. Without a size of its own, NumPy would allow no intermediate."""
    return np.einsum(indices, *tensors, optimize=("optimal", 2**40))
