"""What dynamic correlation adds to the Hamiltonian of an active space.

This is the state-averaged driven similarity renormalization group at second order, by Li and Evangelista, J. Chem.
Phys. 148, 124106 (2018). With the excitations T out of the active space and their couplings X (see `amplitudes.py`),

    dressed H = H + (X^+ T + T^+ X) / 2

between active-space states, less the three-body part in the ensemble's normal order (see `ensemble.py`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.intruders import IntruderOrbital
from xrsolve.dressing.second_order import SecondOrder, Semicanonical
from xrsolve.integrals.excitations import Report, excitation_integrals
from xrsolve.integrals.molecule import Integrals, Molecule
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.spaces import OrbitalSpaces
from xrsolve.orbitals.valence import most_like


@dataclass(frozen=True)
class Dressing:
    """The integrals to add, over the orthonormal active orbitals. Their (pq|rs) is (qp|sr), but not (qp|rs).

    `other_flows` has, by flow, how that flow would change them. The change of the constant is left out.
    """

    added: Integrals
    intruders: tuple[IntruderOrbital, ...]
    other_flows: dict[float, Integrals]


def dress(
    molecule: Molecule,
    spaces: OrbitalSpaces,
    ensemble: Ensemble,
    flow: float,
    frozen: Array,
    memory: float = np.inf,
    report: Report = lambda *_: None,
    other_flows: Sequence[float] = (),
) -> Dressing:
    """The dressing of a molecule's active space, for an `ensemble` over `spaces.active`.

    The inactive orbitals most like the `frozen` ones stay uncorrelated. Flows are in hartree^-2, and `memory` in bytes.
    """
    count = spaces.active.shape[1]
    occupations, natural = np.linalg.eigh(ensemble.densities.one)
    occupied, filled = (
        np.hstack([spaces.inactive, spaces.active @ natural]),
        np.append(np.full(spaces.inactive.shape[1], 2.0), occupations),
    )
    with excitation_integrals(molecule, occupied, filled, memory, report) as integrals:
        fock = one_electron(molecule, np.eye(molecule.functions))[1] + integrals.field
        blocks = spaces.inactive, spaces.active, spaces.virtual
        turns = [np.linalg.eigh(block.T @ fock @ block)[1] for block in blocks]
        turns[0] = np.delete(turns[0], most_like(frozen, spaces.overlap, spaces.inactive @ turns[0]), axis=1)
        orbitals, inactive = np.hstack([block @ turn for block, turn in zip(blocks, turns)]), turns[0].shape[1]
        integrals.transform(scipy.linalg.block_diag(turns[0], natural.T @ turns[1]), orbitals[:, inactive:])
        semicanonical = Semicanonical(orbitals.T @ fock @ orbitals, inactive, turns[1].T)
        second_order = SecondOrder(integrals, semicanonical, ensemble, (flow, *other_flows))
        operators, strongest = second_order.total(partial(report, "amplitudes"))
    (constant, one_body, two_body), *others = (operator.hermitian_integrals(count) for operator in operators)
    changes = {
        other_flow: Integrals(0.0, np.eye(count), one - one_body, two - two_body)
        for other_flow, (_, one, two) in zip(other_flows, others)
    }
    intruders = (
        IntruderOrbital(k - inactive if k < inactive else k - inactive - count + 1, orbitals[:, k], size)
        for k, size in sorted(strongest.items(), key=lambda item: (-round(item[1], 6), item[0]))
    )
    return Dressing(Integrals(constant, np.eye(count), one_body, two_body), tuple(intruders), changes)
