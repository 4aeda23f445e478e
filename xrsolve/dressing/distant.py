"""How the dressing changes the Coulomb coupling of a molecule's transitions to those of a distant copy of it.

Let an electron of the copy move between its active orbitals, x -> y. The potential v of their product excites
the molecule, i -> a, in a double excitation with the gap D = e_i - e_a + e_x - e_y. To first order in v, the dressing
of the dimer then adds (R + R^+) / 2 to the coupling, with

    R = X_v^+ T + X^+ T_v,        X_v = v (1 + d),        T_v = v (1 - d) / D,        d = exp(-flow D^2).

X and T are the molecule's own couplings and amplitudes (see `flow.py`). Of those, only three classes take part (see
`amplitudes.py`): c, inactive -> active; v, active -> virtual; and cv, inactive -> virtual. Of the resulting operator on
the molecule, the one-body part in normal order is kept (see `ensemble.py`). So the dimer itself is never computed.
"""

import numpy as np

from xrsolve.dressing.amplitudes import Block, FirstOrderAmplitudes, NoInactiveBlock, OneInactiveBlock
from xrsolve.dressing.flow import Excitations, flowed, spin_summed
from xrsolve.numerics.arrays import Array

# Holes and particles, with the `singles` [i, a] between them, and the doubles (ia|ux) - (ix|ua) / 2 as [i, a, u, x].
_Part = tuple[slice, slice, Excitations, Excitations]


class DistantCouplings:
    """Collects a molecule's excitations of the classes cv, c and v from the blocks of its amplitudes, at a `flow`."""

    def __init__(self, amplitudes: FirstOrderAmplitudes, flow: float) -> None:
        self._amplitudes = amplitudes
        self._flow = flow
        shape, active = amplitudes.gaps.shape, amplitudes.reference.active
        self._singles = Excitations(np.zeros(shape), np.zeros(shape))
        self._doubles = Excitations(np.zeros((*shape, active, active)), np.zeros((*shape, active, active)))

    def part_of(self, block: Block) -> list[_Part]:
        """The block's excitations of those classes."""
        if isinstance(block, OneInactiveBlock):
            classes = block.at(self._flow)
            c_exchange = classes.c_doubles.transpose(0, 3, 2, 1)
            return [
                (
                    block.first,
                    self._amplitudes.virtual,
                    classes.cv_singles,
                    spin_summed(classes.cv_direct, classes.cv_exchange),
                ),
                (block.first, self._amplitudes.active, classes.c_singles, spin_summed(classes.c_doubles, c_exchange)),
            ]
        if isinstance(block, NoInactiveBlock):
            _, singles, doubles = block.at(self._flow)
            return [(block.first, block.particles, singles, spin_summed(doubles, doubles.transpose(2, 1, 0, 3)))]
        return []

    def add(self, part: list[_Part]) -> None:
        """Put one block's excitations in their places."""
        for holes, particles, singles, doubles in part:
            for kept, given in ((self._singles, singles), (self._doubles, doubles)):
                kept.coupling[holes, particles] = given.coupling
                kept.amplitude[holes, particles] = given.amplitude

    def coupling_change(self, potentials: Array, transitions: Array) -> Array:
        """What the molecule's excitations add to <j, ground|H|ground, k>: it rises to j as the copy falls from k.

        potentials[x, y, i, a] is the integral (xy|ia) in hartree, and transitions[j, x, y] is <j| E_xy |ground>. In
        both, x and y are the ensemble's orbitals. The result is [j, k], in hartree.
        """
        turn = self._amplitudes.reference.to_ensemble
        transitions = turn @ transitions @ turn.T
        potentials = np.einsum("ux,vy,xyia->uvia", turn, turn, potentials, optimize=True)
        energies = self._amplitudes.levels.energies
        gaps = np.add.outer(np.subtract.outer(energies, energies), self._amplitudes.gaps)
        damped, amplitudes = flowed(potentials, gaps, self._flow)

        def on_molecule(density: Array) -> Array:
            """The matrix [u, v] of X_v^+ T + X^+ T_v, for a density[x, y] = <E_xy> of the copy."""
            # The copy's part of T_v is E_yx, and that of X_v^+ its adjoint E_xy.
            x_v, t_v = np.tensordot(density, potentials + damped), np.tensordot(density.T, amplitudes)
            x_v_t = self._one_body(x_v, self._singles.amplitude, self._doubles.amplitude)
            t_v_x = self._one_body(t_v, self._singles.coupling, self._doubles.coupling)
            return x_v_t + t_v_x.T

        hermitian = [(on_molecule(transition.T) + on_molecule(transition).T) / 2 for transition in transitions]
        return np.einsum("juv,kuv->jk", transitions, np.array(hermitian))

    def _one_body(self, first: Array, singles: Array, doubles: Array) -> Array:
        """The coefficients of E_uv in the normal order of F^+ Y, with F = sum first[i, a] E_ai.

        Y has these singles[i, a] and spin-summed doubles[i, a, u, x]. Contracting a hole of F gives its
        occupation n, and contracting a particle gives 2 - n.
        """
        reference, active = self._amplitudes.reference, self._amplitudes.active
        inactive, virtual = slice(reference.inactive), self._amplitudes.virtual
        active_holes, density = reference.active_holes, reference.active_density

        weighted = np.zeros(first.shape)
        weighted[inactive, virtual] = 2 * first[inactive, virtual]
        weighted[inactive, active] = first[inactive, active] @ (2 * np.eye(reference.active) - density)
        weighted[active_holes, virtual] = density @ first[active_holes, virtual]
        normal_singles = singles + np.tensordot(doubles, density)
        leaving = first[active_holes, virtual] @ normal_singles[active_holes, virtual].T
        entering = normal_singles[inactive, active].T @ first[inactive, active]
        return np.tensordot(weighted, doubles).T + leaving - entering
