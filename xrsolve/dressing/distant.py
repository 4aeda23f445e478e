"""The densities by which the dressing screens a molecule's transitions and states, as a distant molecule sees them.

Let an electron of the distant molecule move between its active orbitals, x -> y. The potential v of their product
excites this molecule, i -> a, in a double excitation with the gap D = e_i - e_a + e_x - e_y. To first order in v, the
dressing of the pair then adds (R + R^+) / 2 to the coupling, with

    R = X_v^+ T + X^+ T_v,        X_v = v (1 + d),        T_v = v (1 - d) / D,        d = exp(-flow D^2).

X and T are this molecule's own couplings and amplitudes (see `single_excitations.py`). R is linear in v, so it is the
Coulomb energy of a density over the pairs i, a, and the pair itself is never computed. Only the gaps e_x - e_y belong
to the other molecule. They are taken from the transition that is screened, since its partner in any strong mixing has
about the same energy.
"""

from collections.abc import Sequence

import numpy as np

from xrsolve.dressing.flow import flowed
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.integrals.pyscf_backend import position_integrals
from xrsolve.numerics.arrays import Array


def screening_densities(excitations: SingleExcitations, transitions: Array, levels: Sequence[list[int]]) -> Array:
    """The densities[j, i, a] that the dressing adds to transitions[j, x, y], which are <j| E_xy |ground>.

    x and y are the ensemble's orbitals. The states j of each of the degenerate `levels` share their gaps.
    """
    amplitudes = excitations.amplitudes
    turn, energies = amplitudes.reference.to_ensemble, amplitudes.levels.energies
    transitions = turn @ transitions @ turn.T
    gaps = np.add.outer(np.subtract.outer(energies, energies), amplitudes.gaps)  # [x, y, i, a]
    damping, to_amplitude = flowed(np.ones(gaps.shape), gaps, excitations.flow)
    returned = excitations.returned()

    densities = np.zeros((len(transitions), *amplitudes.gaps.shape))
    for level in levels:
        own = transitions[level]
        shares = np.sum(own * (own + own.mT), axis=0)  # of each pair x, y in the transitions' potential
        if shares.sum() <= 0:  # no density at all, as for the double excitation of two electrons in two orbitals
            continue
        shares /= shares.sum()
        # The two halves of R + R^+: in one this molecule rises as the other falls, and in the other the reverse.
        for transition, weights in ((own, shares.T), (own.mT, shares)):
            x_v, t_v = 1 + np.tensordot(weights, damping), np.tensordot(weights.T, to_amplitude)
            densities[level] += x_v * np.tensordot(transition, returned.amplitude, ((1, 2), (2, 3))) / 2
            densities[level] += t_v * np.tensordot(transition.mT, returned.coupling, ((1, 2), (2, 3))) / 2
    return densities


def static_screening(excitations: SingleExcitations) -> Array:
    """The density [i, a] that the dressing adds for each element [u, v] of a change of the active density.

    The result is [i, a, u, v], over the ensemble's u and v. It is for a distant molecule that stays in its state, so
    that e_x = e_y.
    """
    gaps, turn = excitations.amplitudes.gaps[:, :, None, None], excitations.amplitudes.reference.to_ensemble
    damping, to_amplitude = flowed(np.ones(gaps.shape), gaps, excitations.flow)
    returned = excitations.returned()
    half = ((1 + damping) * returned.amplitude + to_amplitude * returned.coupling) / 2
    return turn.T @ (half + half.mT) @ turn


def uncoupled_response(excitations: SingleExcitations) -> Array:
    """The densities [axis, i, a] that a uniform field along each axis induces in the dressing, but for a factor."""
    amplitudes, reference = excitations.amplitudes, excitations.amplitudes.reference
    positions = position_integrals(reference.molecule, reference.orbitals)
    across = np.moveaxis(positions[:, : reference.active_holes.stop, reference.inactive :], 0, 2)
    _, to_amplitude = flowed(np.ones(amplitudes.gaps.shape), amplitudes.gaps, excitations.flow)
    return np.moveaxis(excitations.weighted(across), 2, 0) * to_amplitude
