"""Frozen natural orbitals: the combinations of virtual orbitals that the third order needs.

The first-order amplitudes put electrons into the virtual orbitals with about the density

    D[e, f] = sum weight[i, j, b] t[i, e, j, b] t[i, f, j, b].

The weight is ACTIVE_WEIGHT if i, j or b is active, and else 1. Eigenvectors of small eigenvalue add little to the third
order, whose cost goes as the fourth power of the number of virtual orbitals, and are left out of it. The second order
keeps them all (C. Li, S. Mao, R. Huang and F. A. Evangelista, J. Chem. Theory Comput. 20, 4170, 2024).
"""

import numpy as np
import scipy.linalg

from xrsolve.dressing.amplitudes import BLOCK_ELEMENTS, FirstOrderAmplitudes
from xrsolve.dressing.flow import doubles, flowed
from xrsolve.dressing.memory import is_large_for_third_order
from xrsolve.dressing.reference import Reference
from xrsolve.integrals.natural_auxiliary import ACTIVE_WEIGHT
from xrsolve.integrals.scratch import runs
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream

LEAST_OCCUPATION = 2e-4  # the eigenvalue of D from which an orbital is kept


def with_natural_virtuals(reference: Reference, flow: float) -> tuple[Array, Array]:
    """The reference's orbitals[basis function, p] and its Fock matrix, less the virtual orbitals that can be frozen.

    The rest are semicanonical again. None is frozen with exact integrals, or where the third order is quick anyway.
    """
    amplitudes = FirstOrderAmplitudes(reference)
    if not is_large_for_third_order(reference.molecule, *amplitudes.gaps.shape):
        return reference.orbitals, reference.fock
    occupations, natural = np.linalg.eigh(_virtual_density(amplitudes, flow))
    kept = natural[:, occupations > LEAST_OCCUPATION]
    holes = len(amplitudes.gaps)
    kept = kept @ np.linalg.eigh(kept.T @ reference.fock[holes:, holes:] @ kept)[1]
    turn = scipy.linalg.block_diag(np.eye(holes), kept)
    return reference.orbitals @ turn, turn.T @ reference.fock @ turn


def _virtual_density(amplitudes: FirstOrderAmplitudes, flow: float) -> Array:
    """The matrix D[e, f], with the single excitations too.

    Excitations into and out of the active space weigh more, since the others shift all roots alike.
    """
    reference, gaps, virtual = amplitudes.reference, amplitudes.gaps, amplitudes.virtual
    holes, particles = gaps.shape
    involved = np.zeros((holes, 1, holes, particles), bool)  # whether i, j or b is active
    involved[reference.active_holes] = involved[:, :, reference.active_holes] = True
    involved[..., amplitudes.active] = True

    def part_of(run: slice) -> Array:
        scaled = doubles(reference.integrals.block(run, slice(0, holes)), gaps[run], gaps, flow).amplitude[:, virtual]
        scaled *= np.where(involved[run], np.sqrt(ACTIVE_WEIGHT), 1.0)
        rows = scaled.reshape(*scaled.shape[:2], -1)
        return np.sum([of_hole @ of_hole.T for of_hole in rows], axis=0)

    single = flowed(amplitudes.fock, gaps, flow)[1][:, virtual]
    hole_runs = runs(0, holes, BLOCK_ELEMENTS / gaps.size / particles)
    return sum(parallel_stream(part_of, hole_runs, 100.0 * gaps.size**2), ACTIVE_WEIGHT * single.T @ single)
