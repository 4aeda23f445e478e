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
from typing import Any, Protocol

from xrsolve.dressing.amplitudes import Consumer, FirstOrderAmplitudes
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.intruders import IntruderOrbital, IntruderSearch
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.dressing.reference import semicanonical_reference
from xrsolve.dressing.second_order import SecondOrderHamiltonian
from xrsolve.dressing.third_order import ThirdOrderHamiltonian
from xrsolve.integrals.excitations import Report, Repulsion
from xrsolve.integrals.molecule import Integrals, Molecule
from xrsolve.numerics.arrays import Array


class HamiltonianCorrection(Consumer[Any], Protocol):
    """One order of the dressing: a consumer of the amplitudes that ends up with what to add to the Hamiltonian."""

    def operators(self) -> list[ActiveOperator]:
        """For each flow, an operator over the ensemble's orbitals whose Hermitian half is to be added.

        It is called after the first pass, while the amplitudes can still serve further ones.
        """


# By the deck's `dynamic_correlation.method`, what makes the correction from the amplitudes and the flows. A `Report`
# and the memory in bytes may follow those.
METHODS: dict[str, Callable[..., HamiltonianCorrection]] = {
    "dsrg-pt2": lambda amplitudes, flows, *_: SecondOrderHamiltonian(amplitudes, flows),
    "dsrg-pt3": ThirdOrderHamiltonian,
}


@dataclass(frozen=True)
class Dressing:
    """The result of a dressing, over the orthonormal active orbitals.

    `added` holds the integrals to add to the plain ones. Their (pq|rs) is (qp|sr), but not (qp|rs). `intruders` are the
    orbitals that belong in the active space, the worst first. `other_flows` maps each further value s of the flow
    parameter, in hartree^-2, to the difference added(s) - added, with its constant set to zero.
    """

    added: Integrals
    intruders: tuple[IntruderOrbital, ...]
    other_flows: dict[float, Integrals]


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
    make_correction = METHODS[method]
    with semicanonical_reference(molecule, repulsion, active, ensemble, frozen) as reference:
        amplitudes = FirstOrderAmplitudes(reference)
        correction = make_correction(amplitudes, (flow, *other_flows), report, memory)
        search = IntruderSearch(reference)
        amplitudes.serve([correction, search], partial(report, "amplitudes"))
        operators = correction.operators()
    added, *at_other_flows = (operator.hermitian_integrals(reference.active) for operator in operators)
    changes = {flow: replace(other - added, constant=0.0) for flow, other in zip(other_flows, at_other_flows)}
    return Dressing(added, search.intruders(), changes)
