"""The response that a molecule shows within a group, without any relaxation of its orbitals.

The active space responds in full, by its CI. The other electrons respond at second order, each excitation on its own
and damped by the flow (see `dressing/flow.py`), which gives about half of the true response:

    kernel = 2 sum over i and a of (n_i - n_a) Q_ia (1 - d^2) / (e_a - e_i) Q_ia  +  2 <0| Q (H - E_0)^-1 Q |0>.
"""

import numpy as np
from pyscf import fci as pyscf_fci

from xrsolve.dressing.distant import static_screening
from xrsolve.dressing.flow import flowed
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.atomic_cells import cell_operators
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.polarization.response import kernel_of, modes_of


def held_modes(molecule: Molecule, active: Array, fci: FragmentFCI, excitations: SingleExcitations | None) -> Array:
    """The modes of a closed-shell molecule with this `fci` over active[basis function, orbital].

    `excitations` are those of its dressing, if it has one.
    """
    operators = cell_operators(molecule, active, active).reshape(4 * len(molecule.symbols), *[active.shape[1]] * 2)
    kernel = np.zeros((len(operators),) * 2)
    if excitations:
        amplitudes, reference = excitations.amplitudes, excitations.amplitudes.reference
        across = np.moveaxis(
            cell_operators(molecule, reference.holes, reference.particles).reshape(-1, *amplitudes.gaps.shape), 0, 2
        )
        across[reference.active_holes, amplitudes.active] = 0.0
        damping, to_amplitude = flowed(np.ones(amplitudes.gaps.shape), amplitudes.gaps, excitations.flow)
        damped = across * ((1 + damping) * to_amplitude)[:, :, None]
        kernel -= 2 * np.tensordot(damped, excitations.weighted(across), ((0, 1), (0, 1)))
        operators += np.tensordot(across, static_screening(excitations), ((0, 1), (0, 1)))
    if 0 < fci.sector[0] < fci.orbitals:
        kernel += _active_kernel(molecule, fci, operators)
    return modes_of(molecule, kernel)


def _active_kernel(molecule: Molecule, fci: FragmentFCI, operators: Array) -> Array:
    """The CI's part of the kernel, for the symmetric operators[k, p, q] over the active orbitals."""
    sector = fci.sector
    ground = fci.lowest_pure(sector, 1).rows[0]
    energy = ground @ fci.apply(ground[None], sector)[0]

    def excited(vector: Array) -> Array:
        return vector - (ground @ vector) * ground

    def hessian(vector: Array) -> Array:
        """H - E_0, with the ground state moved up to 1 hartree so that the matrix has an inverse."""
        return fci.apply(vector[None], sector)[0] - energy * vector + (ground @ vector) * ground

    images = [
        pyscf_fci.direct_spin1.contract_1e(operator.copy(), ground, fci.orbitals, sector) for operator in operators
    ]
    gradients = np.array([excited(np.ravel(image)) for image in images])
    return kernel_of(molecule, gradients, hessian, fci.diagonal(sector).ravel() - energy)
