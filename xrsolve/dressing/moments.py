"""The dressed dipole and circulation: what the transformation that dresses the Hamiltonian does to them.

An operator M has a part M0 within the inactive, active and virtual spaces, and a part M1 between those. It is expanded
as the Hamiltonian is, with A = T - T^+ (see `third_order.py`):

    second order:   [M1 + C1 / 2, A1],                                       Cn = [M0, An]
    third order:    [M1 + C1 / 2, A2] + [C2 / 2 + [M1 / 2 + C1 / 6, A1], A1]

Every commutator is cut to one body in the ensemble's normal order (M. Huang and F. A. Evangelista, J. Chem. Phys. 158,
124112, 2023). Mainly, the other electrons then move against a transition, and weaken it.

The three axes of the dipole and the three of the circulation are the last index k of every array here. Between the
spaces, an operator is given by its elements [i, a, k] of E_ia. Those of E_ai are the same times its PARITY.
"""

import numpy as np

from xrsolve.dressing.amplitudes import FirstOrderAmplitudes
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.integrals.moments import Moments
from xrsolve.numerics.arrays import Array

PARITY = np.repeat([1.0, -1.0], 3)  # the dipole's matrices are symmetric, and the circulation's antisymmetric


def second_order_moments(first: SingleExcitations) -> Moments:
    """What the second order adds to both operators, over the ensemble's orbitals."""
    within, between = _plain_parts(first.amplitudes)
    return _in_active_space(between + _commutator(within, first) / 2, first)


def third_order_moments(first: SingleExcitations, second: SingleExcitations) -> Moments:
    """What the third order adds, from the `first`- and the `second`-order amplitudes."""
    within, between = _plain_parts(first.amplitudes)
    with_first, with_second = _commutator(within, first), _commutator(within, second)
    inner = between / 2 + with_first / 6
    outer = with_second / 2 + _commutator(_as_matrices(inner, first.amplitudes), first) + _through_doubles(inner, first)
    return _in_active_space(between + with_first / 2, second) + _in_active_space(outer, first)


def _plain_parts(amplitudes: FirstOrderAmplitudes) -> tuple[Array, Array]:
    """M0 as [p, q, k] over all of the reference's orbitals, and M1 as [i, a, k]."""
    reference = amplitudes.reference
    plain = Moments.of_electrons(reference.molecule, reference.orbitals)
    matrices = np.moveaxis(np.concatenate([plain.electric, plain.magnetic]), 0, 2)
    between = _between_spaces(matrices, amplitudes)
    return matrices - _as_matrices(between, amplitudes), between


def _between_spaces(matrices: Array, amplitudes: FirstOrderAmplitudes) -> Array:
    """The elements [i, a, k] of matrices[p, q, k], with zeros where i and a are both active."""
    reference = amplitudes.reference
    between = matrices[: reference.active_holes.stop, reference.inactive :].copy()
    between[reference.active_holes, amplitudes.active] = 0.0
    return between


def _as_matrices(between: Array, amplitudes: FirstOrderAmplitudes) -> Array:
    """The matrices [p, q, k] of an operator between the spaces."""
    reference = amplitudes.reference
    matrices = np.zeros((*reference.fock.shape, len(PARITY)))
    matrices[: reference.active_holes.stop, reference.inactive :] = between
    return matrices + PARITY * matrices.swapaxes(0, 1)


def _commutator(matrices: Array, excitations: SingleExcitations) -> Array:
    """The part between the spaces of [O, A], for O as matrices[p, q, k]; but not that of `_through_doubles`."""
    amplitudes = excitations.amplitudes
    reference, density = amplitudes.reference, amplitudes.levels.density
    generator = np.zeros(reference.fock.shape)
    generator[reference.inactive :, : reference.active_holes.stop] = excitations.singles.amplitude.T
    generator -= generator.T.copy()
    by_axis = np.moveaxis(matrices, 2, 0)
    with_singles = _between_spaces(np.moveaxis(by_axis @ generator - generator @ by_axis, 0, 2), amplitudes)
    active = by_axis[:, reference.active_holes, reference.active_holes]
    rising = np.tensordot(excitations.doubles.amplitude, density @ active - active @ density, ((2, 3), (1, 2)))
    return with_singles + PARITY * rising


def _through_doubles(between: Array, first: SingleExcitations) -> Array:
    """The part between the spaces of [O, A1] in which O, given as [i, a, k], undoes half of a double excitation."""
    weights = first.weighted(between)
    parts = [
        np.tensordot(doubles, weights) - np.tensordot(doubles, weights, ((2, 1), (0, 1))) / 2
        for doubles in first.amplitudes.doubles_by_hole(first.flow)
    ]
    rising = np.concatenate(parts)
    rising[first.amplitudes.reference.active_holes, first.amplitudes.active] = 0.0
    return PARITY * rising


def _in_active_space(between: Array, excitations: SingleExcitations) -> Moments:
    """The commutator [O, A] between active-space states, over the ensemble's orbitals, for O given as [i, a, k]."""
    half = np.tensordot(between, excitations.returned().amplitude, ((0, 1), (0, 1)))
    electric, magnetic = np.split(half + PARITY[:, None, None] * half.mT, 2)
    fixed = 2 * np.tensordot(excitations.mean(), between[:, :, :3])
    return Moments(fixed, electric, magnetic).over(excitations.amplitudes.reference.to_ensemble)
