"""The states that the dressing is made for, and how a three-body operator is reduced with their help.

An ensemble is an average over a few active-space states, of which only the reduced densities are kept. In its normal
order, a three-body operator is a constant, a one-body and a two-body part, and a remainder, which is dropped. Those
parts follow from the cumulant expansion of the spin-summed three-particle density in the lower ones (see `Densities`):

    three = one ^ (two - 2/3 uncorrelated) + cumulant
    uncorrelated[p, q, r, s] = one[p, q] one[r, s] - one[p, s] one[r, q] / 2

The wedge ^ is the antisymmetrized product. It has nine terms, since `one` may take any of the three creators with any
of the three annihilators. The expectation value of a three-body operator is then a function of `one` and `two`. The
reduced operator has the same value and the same first derivatives by them at the ensemble's densities.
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

# The einsum indices of c_p c_r c_t a_u a_s a_q. The pairs (p, q), (r, s) and (t, u) are each summed over one spin.
CREATORS, ANNIHILATORS = "prt", "qsu"


@dataclass(frozen=True)
class Ensemble:
    """The `densities` of a product of fragments, and each fragment's three-particle cumulant[p, q, r, s, t, u].

    The cumulants enter only the constant of a reduced operator. If there are none, they count as zero.
    """

    densities: Densities
    cumulants: tuple[Array, ...]

    @classmethod
    def of(cls, groups: Sequence[States]) -> Ensemble:
        """The ensemble of one fragment: these states with equal weights, each averaged over its spin projections."""
        densities, cumulant = densities_up_to_three(groups)
        pairs = densities.two - 2 / 3 * densities.uncorrelated
        for factor, single, pair in wedge():
            cumulant -= np.einsum(f"{single},{pair}->pqrstu", factor * densities.one, pairs)
        return cls(densities, (cumulant,))

    @classmethod
    def product(cls, parts: Sequence[Ensemble]) -> Ensemble:
        """The ensemble of independent fragments, with their orbitals one after another."""
        densities = Densities.product([part.densities for part in parts])
        return cls(densities, tuple(cumulant for part in parts for cumulant in part.cumulants))

    def reduced(self, indices: str, left: Array, right: Array) -> ActiveOperator:
        """A three-body operator, reduced to its constant, one-body and two-body parts.

        Its coefficient[p, q, r, s, t, u] of c_p c_r c_t a_u a_s a_q is `left` times `right`, summed over their index k.
        `indices` names the axes of both, as in "kprs,kqut". The coefficients themselves are never formed.
        """
        densities = self.densities
        uncorrelated = densities.uncorrelated
        pairs = densities.two - 2 * uncorrelated
        one, two = np.zeros_like(densities.one), np.zeros_like(densities.two)
        for factor, single, pair in wedge():
            two += factor * _contracted(f"{indices},{single}->{pair}", left, right, densities.one)
            one += factor * _contracted(f"{indices},{pair}->{single}", left, right, pairs)
        constant = -np.vdot(two, densities.two - 4 / 3 * uncorrelated)
        start = 0
        for cumulant in self.cumulants:
            span = slice(start, start + len(cumulant))
            within = slice(None), span, span, span
            constant += _contracted(f"{indices},pqrstu->", left[within], right[within], cumulant)
            start = span.stop
        return ActiveOperator(float(constant), one, two)


def wedge() -> Iterator[tuple[float, str, str]]:
    """The nine terms of the wedge, each as a factor and the indices of the one-particle and the two-particle density.

    Joining a creator to another electron's annihilator is an exchange, which needs equal spins and so gives -1/2.
    """
    for creator, annihilator in product(range(3), repeat=2):
        rest = ANNIHILATORS.replace(ANNIHILATORS[annihilator], ANNIHILATORS[creator])
        pair = "".join(CREATORS[k] + rest[k] for k in range(3) if k != creator)
        yield 1.0 if creator == annihilator else -0.5, CREATORS[creator] + ANNIHILATORS[annihilator], pair


def _contracted(indices: str, *tensors: Array) -> Array:
    """An einsum by the cheapest matrix products. Without a size limit given, NumPy would allow no intermediate."""
    return np.einsum(indices, *tensors, optimize=("optimal", 2**40))
