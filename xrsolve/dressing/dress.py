"""What dynamic correlation adds to the Hamiltonian of an active space.

The method is the state-averaged driven similarity renormalization group at second order (SA-DSRG-PT2), by Li and
Evangelista, J. Chem. Phys. 148, 124106 (2018). With the excitations T out of the active space and their couplings X
(see `amplitudes.py`),

    dressed H = H + (X^+ T + T^+ X) / 2

between active-space states, less the three-body part in the ensemble's normal order (see `ensemble.py`).
`third_order.py` has the next order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf

from xrsolve.dressing.amplitudes import FirstOrderAmplitudes
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.intruders import IntruderOrbital, IntruderSearch
from xrsolve.dressing.moments import second_order_moments
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.dressing.reference import Reference, semicanonical_reference
from xrsolve.dressing.second_order import SecondOrderHamiltonian
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.dressing.third_order import third_order
from xrsolve.integrals.excitations import Report, Repulsion
from xrsolve.integrals.molecule import Integrals, Molecule
from xrsolve.integrals.moments import Moments
from xrsolve.numerics.arrays import Array

# An order beyond the second. From the reference, the flows, a `Report` and the memory in bytes, it gives an operator
# for each flow, whose Hermitian half is added to the Hamiltonian, and what is added to the moments.
HigherOrder = Callable[[Reference, Sequence[float], Report, float], tuple[list[ActiveOperator], Moments]]

METHODS: dict[str, tuple[HigherOrder, ...]] = {"dsrg-pt2": (), "dsrg-pt3": (third_order,)}  # by the deck's name


@dataclass(frozen=True)
class Dressing:
    """The result of a dressing, over the orthonormal active orbitals.

    `added` holds the integrals to add to the plain ones. Their (pq|rs) is (qp|sr), but not (qp|rs). `intruders` are the
    orbitals that belong in the active space, the worst first. `other_flows` maps each further value s of the flow
    parameter, in hartree^-2, to the difference added(s) - added, with its constant set to zero. `moments` is
    what is added to the dipole and to the circulation.
    """

    added: Integrals
    intruders: tuple[IntruderOrbital, ...]
    other_flows: dict[float, Integrals]
    moments: Moments


def dress(
    molecule: Molecule,
    repulsion: Repulsion,
    active: Array,
    ensemble: Ensemble,
    flow: float,
    frozen: Array,
    report: Report = lambda *_: None,
    other_flows: Sequence[float] = (),
    method: str = "dsrg-pt2",
    memory: float = inf,
) -> Dressing:
    """Dress a molecule's active space for an `ensemble` over active[basis function, orbital], by one of the METHODS.

    The inactive orbitals most like frozen[basis function, orbital] stay uncorrelated. Flows are in hartree^-2.
    `report` hears the name of each stage, and the share of it that is done. The third order may take `memory` bytes.
    """
    flows = flow, *other_flows
    with semicanonical_reference(molecule, repulsion, active, ensemble, frozen) as reference:
        amplitudes = FirstOrderAmplitudes(reference)
        second_order = SecondOrderHamiltonian(amplitudes, flows)
        singles = SingleExcitations(amplitudes, flow)
        search = IntruderSearch(reference)
        amplitudes.serve([second_order, singles, search], partial(report, "amplitudes"))
        operators, moments = second_order.operators(), second_order_moments(singles)
        for order in METHODS[method]:
            further_operators, further_moments = order(reference, flows, report, memory)
            operators = [lower + higher for lower, higher in zip(operators, further_operators)]
            moments += further_moments
    added, *at_other_flows = (operator.hermitian_integrals(reference.active) for operator in operators)
    changes = {flow: replace(other - added, constant=0.0) for flow, other in zip(other_flows, at_other_flows)}
    return Dressing(added, search.intruders(), changes, moments)
