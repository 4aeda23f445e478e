"""One molecule's states in the model space. Every group takes them from here, so each state has one phase in all."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyscf import fci as pyscf_fci

from xrsolve.excitons.basis import CHARGES, GROUND, MULTIPLICITIES, SINGLET, LevelNumbers
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.spin import stepped_down
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, degenerate_sets, nearest_orthogonal, whole_count

QUINTET = "quintet"  # a kind of state that no model has, though it may lie among the triplet pairs
SAME_LEVEL = 1e-3  # hartree; a crystal splits a degenerate level by less, and its states cannot be parted
DEGENERATE = 1e-4  # hartree; coordinates that are rounded to 1e-4 angstrom split a level by less


@dataclass(frozen=True)
class MoleculeStates:
    """By kind, the `states` with M = S as [alpha string, beta string, state], and their `energies` above the ground."""

    orbitals: int
    pairs: int  # of electrons, in the ground state
    ground_energy: float
    states: dict[str, Array]
    energies: dict[str, Array]
    beyond: dict[str, float]  # the energy of the first state of each kind that is left out, QUINTET included

    @classmethod
    def of(cls, fci: FragmentFCI, pairs: int, counts: Mapping[str, int]) -> MoleculeStates:
        """The lowest `counts` states of each kind, in whole levels. The singlets are counted without the ground."""
        states, energies, beyond, ground = {}, {}, {}, 0.0
        for kind in CHARGES:
            sector, skipped = _sector(pairs, kind), int(kind == SINGLET)
            if not sector_size(fci.orbitals, sector):
                states[kind], energies[kind], beyond[kind] = np.zeros((0, 0, 0)), np.zeros(0), np.inf
                continue
            lowest, totals, kept = _lowest(fci, sector, 1 if kind == GROUND else skipped + counts[kind])
            ground = float(totals[0]) if kind == GROUND else ground
            states[kind], energies[kind] = lowest[:, :, skipped:kept], totals[skipped:kept] - ground
            beyond[kind] = float(totals[kept:].min(initial=np.inf)) - ground
        quintets = pairs + 2, pairs - 2
        possible = pairs >= 2 and sector_size(fci.orbitals, quintets)
        beyond[QUINTET] = float(fci.spectrum(quintets)[0]) - ground if possible else np.inf
        return cls(fci.orbitals, pairs, ground, states, energies, beyond)

    @property
    def counts(self) -> dict[str, int]:
        return {kind: len(energies) for kind, energies in self.energies.items()}

    @cached_property
    def levels(self) -> LevelNumbers:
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
        return _sector(self.pairs, kind)

    def member(self, kind: str, state: int, steps: int) -> tuple[Sector, Array]:
        """The sector and the coefficients of a state's spin component with M = S - steps."""
        member = stepped_down(States.of(self.orbitals, self.sector(kind), self.states[kind][..., [state]]), steps)
        return member.sector, member.dense

    def densities(self, bras: str, kets: str) -> Array:
        """<bra| E_pq |ket> as [bra, ket, p, q], between two kinds of one spin and charge."""
        left, right = (np.ascontiguousarray(np.moveaxis(self.states[kind], 2, 0)) for kind in (bras, kets))
        found = np.zeros((len(left), len(right), self.orbitals, self.orbitals))
        for j, k in np.ndindex(found.shape[:2] if sum(self.sector(kets)) else (0, 0)):
            found[j, k] = pyscf_fci.direct_spin1.trans_rdm1(left[j], right[k], self.orbitals, self.sector(kets)).T
        return found

    def transition_moments(self, operator: Array) -> Array:
        """<singlet| O |ground> as [singlet, axis], for the one-electron operator[axis, p, q]."""
        return np.einsum("kpq,xpq->kx", self.densities(SINGLET, GROUND)[:, 0], operator)

    def omitted_part(self, operator: Array) -> Array:
        """What O |ground> has outside the model's singlets and the ground state, as [alpha string, beta string, 1].

        For a component of the dipole, the symmetric operator[p, q], it holds the intensity of all omitted states.
        """
        kept, sector = np.concatenate([self.states[GROUND], self.states[SINGLET]], axis=2), self.sector(GROUND)
        ground = np.ascontiguousarray(kept[:, :, 0])
        image = pyscf_fci.direct_spin1.contract_1e(np.ascontiguousarray(operator), ground, self.orbitals, sector)
        image = np.asarray(image).reshape(ground.shape)
        return (image - kept @ np.tensordot(image, kept, 2))[:, :, None]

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
