"""One molecule's states in the model space. Every group takes them from here, so each state has one phase in all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf import fci as pyscf_fci

from xrsolve.excitons.basis import CHARGES, GROUND, MULTIPLICITIES, Counts
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.spin import stepped_down
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, nearest_orthogonal, whole_count

SAME_LEVEL = 1e-3  # hartree; a crystal splits a degenerate level by less, and its states cannot be parted


@dataclass(frozen=True)
class MoleculeStates:
    """By kind, the `states` with M = S as [alpha string, beta string, state], and their `energies` above the ground."""

    orbitals: int
    pairs: int  # of electrons, in the ground state
    ground_energy: float
    states: dict[str, Array]
    energies: dict[str, Array]
    beyond: dict[str, float]  # the energy of the first state of each kind that is left out

    @classmethod
    def of(cls, fci: FragmentFCI, pairs: int, counts: Counts) -> MoleculeStates:
        """At least so many of each kind, where it has them. The excited singlets are counted without the ground."""
        states, energies, beyond, ground = {}, {}, {}, 0.0
        for kind in CHARGES:
            sector, skipped = _sector(pairs, kind), int(kind != GROUND and MULTIPLICITIES[kind] == 1)
            count = 1 if kind == GROUND else counts[kind]
            if not sector_size(fci.orbitals, sector) or (CHARGES[kind] and not count):
                states[kind], energies[kind], beyond[kind] = np.zeros((0, 0, 0)), np.zeros(0), np.inf
                continue
            found, levels, kept = _lowest(fci, sector, skipped + count)
            ground = float(levels[0]) if kind == GROUND else ground
            states[kind], energies[kind] = found[:, :, skipped:kept], levels[skipped:kept] - ground
            beyond[kind] = float(levels[kept:].min(initial=np.inf)) - ground
        return cls(fci.orbitals, pairs, ground, states, energies, beyond)

    @property
    def counts(self) -> dict[str, int]:
        return {kind: len(levels) for kind, levels in self.energies.items()}

    def sector(self, kind: str) -> Sector:
        return _sector(self.pairs, kind)

    def member(self, kind: str, state: int, steps: int) -> tuple[Sector, Array]:
        """That with M = S - steps."""
        member = stepped_down(States.of(self.orbitals, self.sector(kind), self.states[kind][..., [state]]), steps)
        return member.sector, member.dense

    def densities(self, bras: str, kets: str) -> Array:
        """<bra| E_pq |ket> as [bra, ket, p, q], between two kinds of one spin and charge."""
        left, right = (np.ascontiguousarray(np.moveaxis(self.states[kind], 2, 0)) for kind in (bras, kets))
        found = np.zeros((len(left), len(right), self.orbitals, self.orbitals))
        for j, k in np.ndindex(found.shape[:2] if sum(self.sector(kets)) else (0, 0)):
            found[j, k] = pyscf_fci.direct_spin1.trans_rdm1(left[j], right[k], self.orbitals, self.sector(kets)).T
        return found

    def turns_to(self, other: MoleculeStates, orbitals: Array) -> dict[str, Array] | None:
        """By kind, <own state | other's state>, with the sign of the ground states taken out.

        orbitals[own, other's] is the overlap of the two sets, once this molecule is laid on the other. The result is
        None if that does not take the states into each other.
        """
        turns = {}
        for kind, states in self.states.items():
            if states.shape != other.states[kind].shape:
                return None
            turns[kind] = np.zeros((states.shape[2],) * 2)
            for k in range(states.shape[2]):
                moved = pyscf_fci.addons.transform_ci(
                    np.ascontiguousarray(states[:, :, k]), self.sector(kind), orbitals
                )
                turns[kind][k] = np.tensordot(moved, other.states[kind], 2)
        if not all(np.allclose(turn @ turn.T, np.eye(len(turn)), atol=1e-4) for turn in turns.values()):
            return None
        return {kind: nearest_orthogonal(turn * turns[GROUND][0, 0]) for kind, turn in turns.items()}


def _sector(pairs: int, kind: str) -> Sector:
    electrons, unpaired = 2 * pairs - CHARGES[kind], MULTIPLICITIES[kind] - 1
    return (electrons + unpaired) // 2, (electrons - unpaired) // 2


def _lowest(fci: FragmentFCI, sector: Sector, count: int) -> tuple[Array, Array, int]:
    """States of the spin S = M, their energies, and how many make `count` whole levels. One more follows if it can."""
    asked = count + 1
    while True:
        states = fci.lowest_pure(sector, asked)
        energies = fci.constant + np.sum(states.rows * fci.apply(states.rows, sector), axis=1)
        kept = whole_count(energies, min(count, len(energies)), SAME_LEVEL) if count else 0
        if kept < len(energies) or len(energies) < asked:
            break
        asked = kept + 1
    leading = np.argmax(np.abs(states.rows) > 0.3 * np.abs(states.rows).max(axis=1, keepdims=True), axis=1)
    return states.dense * np.sign(states.rows[np.arange(len(states)), leading]), energies, kept
