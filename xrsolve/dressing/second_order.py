"""The second-order Hamiltonian, as a consumer of the first-order amplitudes.

With the excitations T out of the active space and their couplings X, it sums the operator X^+ T between active-space
states, less its three-body part in the ensemble's normal order. `classes.py` has the term of each class.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xrsolve.dressing import classes
from xrsolve.dressing.amplitudes import (
    Block,
    FirstOrderAmplitudes,
    NoInactive,
    OneInactive,
    TwoInactive,
    TwoInactiveBlock,
)
from xrsolve.dressing.flow import Excitations
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.dressing.reference import Reference
from xrsolve.numerics.arrays import Array, transform_axes

# The singles and doubles of the class c or v, with the inactive or virtual orbital as their first index.
_Rows = tuple[Excitations, Excitations]


@dataclass
class ClassSum:
    """What one block, or many, give at one flow, over the semicanonical orbitals.

    `operator` has the terms of all classes but c and v. Those two have three-body terms, whose reduction needs the
    cumulants, which are known only over the ensemble's orbitals. So their excitations are collected in `c_rows` and
    `v_rows`, one entry for each block, and are transformed to those orbitals and summed after the last block.
    """

    operator: ActiveOperator = ActiveOperator()
    c_rows: list[_Rows] = field(default_factory=list)
    v_rows: list[_Rows] = field(default_factory=list)

    def add(self, other: "ClassSum") -> None:
        """Add what other blocks give to this sum."""
        self.operator += other.operator
        self.c_rows += other.c_rows
        self.v_rows += other.v_rows

    def completed(self, reference: Reference) -> ActiveOperator:
        """The operator over the ensemble's orbitals, with the classes c and v added."""
        operator = self.operator.over(reference.to_ensemble)
        for term, rows in ((classes.c, self.c_rows), (classes.v, self.v_rows)):
            if rows:
                singles, doubles = (_over_ensemble(of_rank, reference.to_ensemble) for of_rank in zip(*rows))
                operator += term(singles, doubles, reference.ensemble)
        return operator


class SecondOrderHamiltonian:
    """The operator X^+ T at several `flows`, in hartree^-2.

    Only the first flow gets the class ccvv, the costliest: it adds a constant, which no difference of energies needs.
    """

    def __init__(self, amplitudes: FirstOrderAmplitudes, flows: Sequence[float]) -> None:
        self._reference = amplitudes.reference
        self._flows = flows
        self._totals = [ClassSum() for _ in flows]

    def part_of(self, block: Any) -> list[ClassSum]:
        """What one block gives at each flow."""
        ccvv = block.ccvv_energy(self._flows[0]) if isinstance(block, TwoInactiveBlock) else 0.0
        return [terms_of(block, block.at(flow), 0.0 if k else ccvv) for k, flow in enumerate(self._flows)]

    def add(self, part: list[ClassSum]) -> None:
        """Add one block's part to the total of each flow."""
        for total, share in zip(self._totals, part):
            total.add(share)

    def operators(self) -> list[ActiveOperator]:
        """X^+ T over the ensemble's orbitals at each flow, once all blocks have been added."""
        return [total.completed(self._reference) for total in self._totals]


def terms_of(block: Block, excitations: TwoInactive | OneInactive | NoInactive, ccvv: float) -> ClassSum:
    """The terms of X^+ T for these `excitations` of a block. `ccvv` is the energy of that class, if it has any."""
    if isinstance(excitations, TwoInactive):
        assert isinstance(block, TwoInactiveBlock)
        return _two_inactive(excitations, ActiveOperator(ccvv), block.mirrored)
    if isinstance(excitations, OneInactive):
        return _one_inactive(excitations, block.amplitudes.reference.active)
    return _no_inactive(excitations)


def _two_inactive(excitations: TwoInactive, ccvv: ActiveOperator, mirrored: bool) -> ClassSum:
    """The terms of the classes ccvv, ccav and ccaa, with those of the block's mirror image if it is `mirrored`."""
    direct, exchanged, ccaa = excitations
    operator = ccvv + classes.ccaa(ccaa)
    ccav = classes.ccav(direct, exchanged)
    if mirrored:
        operator += ccvv + classes.ccaa(ccaa.transpose(2, 3, 0, 1))
        ccav += classes.ccav(exchanged, direct)
    return ClassSum(operator + ccav)


def _one_inactive(excitations: OneInactive, active: int) -> ClassSum:
    """The terms of the classes cavv and cv, and the block's rows of the class c, for so many `active` orbitals."""
    operator = classes.cavv(excitations.cavv) + classes.cv(
        excitations.cv_singles.reshape(-1),
        excitations.cv_direct.reshape(-1, active, active),
        excitations.cv_exchange.reshape(-1, active, active),
    )
    return ClassSum(operator, c_rows=[(excitations.c_singles, excitations.c_doubles.copy())])


def _no_inactive(excitations: NoInactive) -> ClassSum:
    """The term of the class aavv, and the block's rows of the class v."""
    rows = excitations.v_singles.transpose(1, 0), excitations.v_doubles.transpose(1, 0, 2, 3)
    return ClassSum(classes.aavv(excitations.aavv), v_rows=[rows])


def _over_ensemble(rows: Sequence[Excitations], to_ensemble: Array) -> Excitations:
    """Join excitations [outside orbital, active orbital, ...], and turn them to the ensemble's active orbitals."""

    def turned(arrays: list[Array]) -> Array:
        joined = np.moveaxis(np.concatenate(arrays), 0, -1)
        over_ensemble = transform_axes(joined, [*[to_ensemble] * (joined.ndim - 1), np.eye(joined.shape[-1])])
        return np.ascontiguousarray(np.moveaxis(over_ensemble, -1, 0))

    return Excitations(turned([row.coupling for row in rows]), turned([row.amplitude for row in rows]))
