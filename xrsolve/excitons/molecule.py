"""One molecule's states in the model space.

Every group takes its molecules' states from here, so each state has one phase in all groups.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pyscf import fci as pyscf_fci

from xrsolve.excitons.basis import CHARGES, GROUND, MULTIPLICITIES, SINGLET, LevelNumbers
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.spin import stepped_down
from xrsolve.fragment.states import States
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array, count_with_degenerate, degenerate_sets, nearest_orthogonal

QUINTET = "quintet"  # a kind of state that no model has, though it may lie among the triplet pairs
SAME_LEVEL = 1e-3  # hartree; a crystal splits a degenerate level by less, and its states cannot be parted
DEGENERATE = 1e-4  # hartree; coordinates that are rounded to 1e-4 angstrom split a level by less


@dataclass(frozen=True)
class MoleculeStates:
    """The eigenstates of an isolated molecule over so many active `orbitals`, by their kind (see `basis.py`).

    states[kind] has their CI vectors with M = S, as [alpha string, beta string, state]. energies[kind] has their
    energies above the `ground_energy`, ascending and in hartree.
    """

    orbitals: int
    pairs: int  # half the number of active electrons in the neutral ground state
    ground_energy: float
    states: dict[str, Array]
    energies: dict[str, Array]
    beyond: dict[str, float]  # the energy of the first state of each kind that is left out, QUINTET included

    @classmethod
    def of(cls, fci: FragmentFCI, pairs: int, counts: Mapping[str, int]) -> MoleculeStates:
        """Solve for the lowest counts[kind] states of each kind, and for any more that complete the last level.

        The singlets are counted without the ground state.
        """
        states, energies, beyond = {}, {}, {}
        ground_energy = 0.0
        for kind in CHARGES:  # GROUND is the first
            sector = _sector(pairs, kind)
            if not sector_size(fci.orbitals, sector):
                states[kind] = np.zeros((0, 0, 0))
                energies[kind] = np.zeros(0)
                beyond[kind] = np.inf
                continue
            start = 1 if kind == SINGLET else 0
            vectors, totals, stop = _lowest(fci, sector, 1 if kind == GROUND else start + counts[kind])
            if kind == GROUND:
                ground_energy = float(totals[0])
            states[kind] = vectors[:, :, start:stop]
            energies[kind] = totals[start:stop] - ground_energy
            beyond[kind] = float(totals[stop:].min(initial=np.inf)) - ground_energy
        quintet_sector = pairs + 2, pairs - 2
        has_quintets = pairs >= 2 and sector_size(fci.orbitals, quintet_sector)
        beyond[QUINTET] = float(fci.spectrum(quintet_sector)[0]) - ground_energy if has_quintets else np.inf
        return cls(fci.orbitals, pairs, ground_energy, states, energies, beyond)

    @property
    def counts(self) -> dict[str, int]:
        """The number of states of each kind."""
        return {kind: len(energies) for kind, energies in self.energies.items()}

    @cached_property
    def levels(self) -> LevelNumbers:
        """For each kind, the level of each state. A state within SAME_LEVEL of the one before shares its level."""
        return {
            kind: tuple(np.cumsum(np.diff(energies, prepend=energies[:1]) >= SAME_LEVEL).tolist())
            for kind, energies in self.energies.items()
        }

    def degenerate_sets(self, kind: str) -> list[range]:
        """The numbers of the states of one kind, as one range for each degenerate level or single state."""
        numbers = range(len(self.energies[kind]))
        return [numbers[level] for level in degenerate_sets(self.energies[kind], DEGENERATE) if numbers[level]]

    def energy(self, kind: str, state: int = 0) -> float:
        """The energy of a state above the ground state or, for one that is left out, that of the first such state."""
        return float(self.energies[kind][state]) if state < len(self.energies[kind]) else self.beyond[kind]

    def sector(self, kind: str) -> Sector:
        """The numbers of alpha and beta electrons in the states of one kind, with M = S."""
        return _sector(self.pairs, kind)

    def member(self, kind: str, state: int, steps: int) -> tuple[Sector, Array]:
        """The sector and the CI vector[alpha string, beta string, 1] of a state's component with M = S - steps."""
        member = stepped_down(States.of(self.orbitals, self.sector(kind), self.states[kind][..., [state]]), steps)
        return member.sector, member.dense

    def densities(self, bras: str, kets: str) -> Array:
        """The transition densities <bra| E_pq |ket> as [bra, ket, p, q], between two kinds of one spin and charge."""
        left, right = (np.ascontiguousarray(np.moveaxis(self.states[kind], 2, 0)) for kind in (bras, kets))
        densities = np.zeros((len(left), len(right), self.orbitals, self.orbitals))
        sector = self.sector(kets)
        if not sum(sector):
            return densities
        for j, k in np.ndindex(len(left), len(right)):
            densities[j, k] = pyscf_fci.direct_spin1.trans_rdm1(left[j], right[k], self.orbitals, sector).T
        return densities

    @property
    def changes_of_density(self) -> dict[str, Array]:
        """For each kind of excitation, its states' densities [bra, ket, p, q] less that of the ground state."""
        ground = self.densities(GROUND, GROUND)
        return {
            kind: self.densities(kind, kind) - np.eye(count)[:, :, None, None] * ground
            for kind, count in self.counts.items()
            if kind != GROUND
        }

    def single_excitations(self, kind: str) -> Array:
        """The amplitudes[state, hole, particle] with which the singlets or triplets are excited from the ground state.

        Their squares add up to about 1 for a single excitation, and to about 0 for a double one.
        """
        ground, sign = np.ascontiguousarray(self.states[GROUND][:, :, 0]), 1 if kind == SINGLET else -1
        amplitudes = np.zeros((self.counts[kind], self.orbitals, self.orbitals))
        for state in range(len(amplitudes)):
            sector, vector = self.member(kind, state, MULTIPLICITIES[kind] // 2)
            excited = np.ascontiguousarray(vector[:, :, 0])
            alpha, beta = pyscf_fci.direct_spin1.trans_rdm1s(excited, ground, self.orbitals, sector)
            amplitudes[state] = (alpha + sign * beta) / np.sqrt(2)
        return amplitudes

    def matrix_of(self, operator: Integrals, kind: str) -> Array:
        """The matrix [bra, ket] of an operator that has the form of a Hamiltonian, over the states of one kind."""
        if not self.counts[kind]:
            return np.zeros((0, 0))
        rows, sector = self.states[kind].reshape(-1, self.counts[kind]).T.copy(), self.sector(kind)
        images = FragmentFCI(0.0, operator.one_body, operator.two_body, sector).apply(rows, sector)
        return rows @ (images + operator.constant * rows).T

    def transition_moments(self, operator: Array) -> Array:
        """The moments <singlet| O |ground> as [singlet, axis], for the one-electron operator[axis, p, q]."""
        return np.einsum("kpq,xpq->kx", self.densities(SINGLET, GROUND)[:, 0], operator)

    def omitted_part(self, operator: Array) -> Array:
        """The part of O |ground> outside the model's singlets and the ground state, as [alpha string, beta string, 1].

        O is the symmetric one-electron operator[p, q]. For a component of the dipole, the result holds the intensity of
        all omitted singlets.
        """
        sector = self.sector(GROUND)
        in_model = np.concatenate([self.states[GROUND], self.states[SINGLET]], axis=2)
        ground = np.ascontiguousarray(in_model[:, :, 0])
        image = pyscf_fci.direct_spin1.contract_1e(np.ascontiguousarray(operator), ground, self.orbitals, sector)
        image = np.asarray(image).reshape(ground.shape)
        return (image - in_model @ np.tensordot(image, in_model, 2))[:, :, None]

    def in_phase_with(self, earlier: MoleculeStates) -> MoleculeStates:
        """These states with the signs that make each most like one of the `earlier` ones, over like orbitals."""
        states = dict(self.states)
        for kind, vectors in self.states.items():
            if vectors.size and earlier.states[kind].size and vectors.shape[:2] == earlier.states[kind].shape[:2]:
                overlaps = np.tensordot(vectors, earlier.states[kind], ((0, 1), (0, 1)))
                states[kind] = vectors * np.where(overlaps.max(axis=1) < -overlaps.min(axis=1), -1.0, 1.0)
        return replace(self, states=states)

    def turns_to(self, other: MoleculeStates, orbitals: Array) -> dict[str, Array] | None:
        """The overlaps [this molecule's state, the other's state] for each kind, once this one is laid on the other.

        orbitals[this molecule's, the other's] is the overlap of their active orbitals in that position. Each matrix is
        orthogonal, and has the sign of the ground states' overlap taken out. The result is None if the states of the
        two molecules do not span the same spaces.
        """
        turns = {}
        for kind, states in self.states.items():
            if states.shape != other.states[kind].shape:
                return None
            turns[kind] = np.zeros((states.shape[2],) * 2)
            for k in range(states.shape[2]):
                vector = np.ascontiguousarray(states[:, :, k])
                moved = pyscf_fci.addons.transform_ci(vector, self.sector(kind), orbitals)
                turns[kind][k] = np.tensordot(moved, other.states[kind], 2)
        if not all(np.allclose(turn @ turn.T, np.eye(len(turn)), atol=1e-4) for turn in turns.values()):
            return None
        return {kind: nearest_orthogonal(turn * turns[GROUND][0, 0]) for kind, turn in turns.items()}


def _sector(pairs: int, kind: str) -> Sector:
    """The numbers of alpha and beta electrons in a state with M = S, if the ground state has so many `pairs`."""
    electrons = 2 * pairs - CHARGES[kind]
    unpaired = MULTIPLICITIES[kind] - 1
    return (electrons + unpaired) // 2, (electrons - unpaired) // 2


def _lowest(fci: FragmentFCI, sector: Sector, count: int) -> tuple[Array, Array, int]:
    """The lowest states of the spin S = M in a sector: at least `count`, in whole levels, and one more if there is one.

    Returns their CI vectors as [alpha string, beta string, state], their total energies, and the number of states in
    those whole levels. Each vector's first large coefficient is positive, which fixes its phase.
    """
    asked = count + 1
    while True:
        states = fci.lowest_pure(sector, asked)
        energies = fci.constant + np.sum(states.rows * fci.apply(states.rows, sector), axis=1)
        in_whole_levels = count_with_degenerate(energies, count, SAME_LEVEL)
        if in_whole_levels < len(energies) or len(energies) < asked:
            break
        asked = in_whole_levels + 1
    sizes = np.abs(states.rows)
    # The largest coefficient would not do: symmetry makes several equal, and rounding would choose among them.
    leading = np.argmax(sizes > 0.3 * sizes.max(axis=1, keepdims=True), axis=1)
    return states.dense * np.sign(states.rows[np.arange(len(states)), leading]), energies, in_whole_levels
