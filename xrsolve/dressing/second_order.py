"""The second-order Hamiltonian, as a consumer of the first-order amplitudes.

With the excitations T out of the active space and their couplings X, it sums the operator X^+ T between active-space
states, less its three-body part in the ensemble's normal order. `classes.py` has the term of each class.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xrsolve.dressing import classes
from xrsolve.dressing.amplitudes import Block, FirstOrderAmplitudes, NoInactiveBlock, OneInactiveBlock, TwoInactiveBlock
from xrsolve.dressing.flow import Excitations
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.numerics.arrays import Array, transform_axes

# The singles and doubles of the class c or v, with the inactive or virtual orbital as their first index.
_Rows = tuple[Excitations, Excitations]


@dataclass
class _Sum:
    """What one block, or many, give at one flow, over the semicanonical orbitals.

    `operator` has the terms of all classes but c and v. Those two have three-body terms, whose reduction needs the
    cumulants, which are known only over the ensemble's orbitals. So their excitations are collected in `c_rows` and
    `v_rows`, one entry for each block, and are transformed to those orbitals and summed after the last block.
    """

    operator: ActiveOperator = ActiveOperator()
    c_rows: list[_Rows] = field(default_factory=list)
    v_rows: list[_Rows] = field(default_factory=list)


class SecondOrderHamiltonian:
    """The operator X^+ T at several `flows`, in hartree^-2.

    Only the first flow gets the class ccvv, the costliest: it adds a constant, which no difference of energies needs.
    """

    def __init__(self, amplitudes: FirstOrderAmplitudes, flows: Sequence[float]) -> None:
        self._reference = amplitudes.reference
        self._flows = flows
        self._totals = [_Sum() for _ in flows]

    def part_of(self, block: Block) -> list[_Sum]:
        """What one block gives at each flow."""
        if isinstance(block, TwoInactiveBlock):
            return [_two_inactive(block, flow, with_ccvv=k == 0) for k, flow in enumerate(self._flows)]
        if isinstance(block, OneInactiveBlock):
            return [_one_inactive(block, flow) for flow in self._flows]
        assert isinstance(block, NoInactiveBlock)
        return [_no_inactive(block, flow) for flow in self._flows]

    def add(self, part: list[_Sum]) -> None:
        """Add one block's part to the total of each flow."""
        for total, share in zip(self._totals, part):
            total.operator += share.operator
            total.c_rows += share.c_rows
            total.v_rows += share.v_rows

    def operators(self) -> list[ActiveOperator]:
        """X^+ T over the ensemble's orbitals at each flow, once all blocks have been added."""
        return [self._completed(total) for total in self._totals]

    def _completed(self, total: _Sum) -> ActiveOperator:
        """One flow's operator over the ensemble's orbitals, with the classes c and v added."""
        operator = total.operator.over(self._reference.to_ensemble)
        for term, rows in ((classes.c, total.c_rows), (classes.v, total.v_rows)):
            if rows:
                singles, doubles = zip(*rows)
                operator += term(self._over_ensemble(singles), self._over_ensemble(doubles), self._reference.ensemble)
        return operator

    def _over_ensemble(self, rows: Sequence[Excitations]) -> Excitations:
        """Join excitations [outside orbital, active orbital, ...], and turn them to the ensemble's active orbitals."""

        def turned(arrays: list[Array]) -> Array:
            joined = np.moveaxis(np.concatenate(arrays), 0, -1)
            turns = [self._reference.to_ensemble] * (joined.ndim - 1)
            over_ensemble = transform_axes(joined, [*turns, np.eye(joined.shape[-1])])
            return np.ascontiguousarray(np.moveaxis(over_ensemble, -1, 0))

        return Excitations(turned([row.coupling for row in rows]), turned([row.amplitude for row in rows]))


def _two_inactive(block: TwoInactiveBlock, flow: float, with_ccvv: bool) -> _Sum:
    """The terms of the classes ccvv, ccav and ccaa, those of the block's mirror image included."""
    ccvv = ActiveOperator(block.ccvv_energy(flow) if with_ccvv else 0.0)
    direct, exchanged, ccaa = block.at(flow)
    operator = ccvv + classes.ccaa(ccaa)
    ccav = classes.ccav(direct, exchanged)
    if block.mirrored:
        operator += ccvv + classes.ccaa(ccaa.transpose(2, 3, 0, 1))
        ccav += classes.ccav(exchanged, direct)
    return _Sum(operator + ccav)


def _one_inactive(block: OneInactiveBlock, flow: float) -> _Sum:
    """The terms of the classes cavv and cv, and the block's rows of the class c."""
    excitations = block.at(flow)
    active = block.amplitudes.reference.active
    operator = classes.cavv(excitations.cavv) + classes.cv(
        excitations.cv_singles.reshape(-1),
        excitations.cv_direct.reshape(-1, active, active),
        excitations.cv_exchange.reshape(-1, active, active),
    )
    return _Sum(operator, c_rows=[(excitations.c_singles, excitations.c_doubles.copy())])


def _no_inactive(block: NoInactiveBlock, flow: float) -> _Sum:
    """The term of the class aavv, and the block's rows of the class v."""
    excitations = block.at(flow)
    rows = excitations.v_singles.transpose(1, 0), excitations.v_doubles.transpose(1, 0, 2, 3)
    return _Sum(classes.aavv(excitations.aavv), v_rows=[rows])
