"""Rates of hopping, radiative decay and singlet fission, and the diffusion that hopping gives.

Hopping and fission follow Marcus's theory, with the coupling V, the reorganization energy L and the change of energy G:

    rate = 2 pi V^2 exp(-(L + G)^2 / (4 L kT)) / sqrt(4 pi L kT).

V includes, to second order, the detour through an ion pair. The theory needs a V below about L / 4. A stronger
coupling spreads the state over several molecules, and it no longer hops.
"""

from typing import NamedTuple

import numpy as np

from xrsolve.excitons.basis import CATION, SINGLET, TRIPLET
from xrsolve.excitons.lattice import Elements, elements_of, joined, lattice_matrix
from xrsolve.numerics.arrays import Array
from xrsolve.observables.model import Block, ExcitonModel

LIGHT_SPEED = 137.035999
STRONGEST_HOPPING = 0.25  # V / L
MOST_TUNNELLING = 10  # the factor by which zero-point motion may speed up a rate without a warning


class Steps(NamedTuple):
    """Transitions from the lowest level of a molecule in cell 0, each to the states on one site or pair of sites."""

    start: Array  # [step]: the molecule
    end: Array  # [step, half]: the sites
    couplings: Array  # the size of V
    reorganization: Array
    change: Array  # G, between the relaxed states

    def rates(self, thermal_energy: float) -> Array:
        """Marcus's rate of each step."""
        spread = 4 * self.reorganization * thermal_energy
        barrier = (self.reorganization + self.change) ** 2 / spread
        return 2 * np.pi * self.couplings**2 * np.exp(-barrier) / np.sqrt(np.pi * spread)

    def are_too_slow(self, thermal_energy: float, frequency: float) -> bool:
        """Whether a main step would be far faster with the vibration's quantum energy (w / 2) coth(w / 2kT) for kT."""
        with_zero_point = self.rates(frequency / 2 / np.tanh(frequency / (2 * thermal_energy)))
        # Zero-point energy cannot be spent on a step uphill.
        is_main = (self.change < thermal_energy) & (with_zero_point > with_zero_point.max() / MOST_TUNNELLING)
        return bool(np.any(is_main & (with_zero_point > MOST_TUNNELLING * self.rates(thermal_energy))))

    @property
    def strength(self) -> float:
        """The largest V / L."""
        return float((self.couplings / self.reorganization).max(initial=0.0))


def hopping_steps(model: ExcitonModel, kind: str) -> Steps:
    """The moves of a kind's lowest level from one molecule to another."""
    block = model.blocks[kind]
    steps = _steps(model, block, block.is_lone & (block.levels[:, 0] == 0))
    return Steps(*(array[steps.start != steps.end[:, 0]] for array in steps))


def fission_steps(model: ExcitonModel) -> Steps:
    """The transitions from the lowest singlet of a molecule to two triplets."""
    return _steps(model, model.blocks[SINGLET], model.blocks[SINGLET].is_pair_of(TRIPLET))


def populations(model: ExcitonModel, kind: str, thermal_energy: float) -> Array:
    """The share of each molecule in a kind's lowest level, in thermal equilibrium."""
    block = model.blocks[kind]
    lowest = block.lone_level(0)
    energies = (block.matrix.diagonal() - model.relaxation_energies(block)[:, 0])[lowest]
    shares = np.bincount(
        block.sites[lowest, 0], np.exp((energies.min() - energies) / thermal_energy), len(model.centres)
    )
    return shares / shares.sum()


def diffusion_tensor(model: ExcitonModel, steps: Steps, rates: Array, shares: Array) -> Array:
    """The tensor D = <r r> / 2t of a walk over the crystal, whose molecules have these `shares` of it.

    A walker that hops back and forth within a cell gets nowhere. So each molecule is first displaced to where the
    mean square of the steps is least, which takes that out.
    """
    count, ends = len(model.centres), steps.end[:, 0]
    roots = np.sqrt(shares[steps.start] * rates)[:, None]
    moves = roots * (model.positions(ends) - model.centres[steps.start])
    incidence = roots * (np.eye(count)[ends % count] - np.eye(count)[steps.start])
    moves -= incidence @ np.linalg.lstsq(incidence, moves, rcond=1e-10)[0]
    return moves.T @ moves / 2


def radiative_rates(model: ExcitonModel) -> Array:
    """Einstein's rate 4 E^3 mu^2 / 3 c^3 in a vacuum, for each molecule's S1 at its mean emission energy."""
    assert model.dipoles is not None
    block = model.blocks[SINGLET]
    lowest = block.lone_level(0)
    energies = (block.matrix.diagonal() - 2 * model.relaxation_energies(block)[:, 0])[lowest]
    rates = 4 / 3 * (energies / LIGHT_SPEED) ** 3 * np.sum(model.dipoles[lowest] ** 2, axis=1)
    molecules, count = block.sites[lowest, 0], len(model.centres)
    return np.bincount(molecules, rates, count) / np.bincount(molecules, minlength=count).clip(1)


def _steps(model: ExcitonModel, block: Block, is_final: Array) -> Steps:
    """The steps to the final products, summed over a degenerate level at the end and averaged at the start."""
    values, rows, columns, cells = _effective_couplings(block, is_final)
    start, end = block.sites[rows, 0], block.sites[columns] + len(model.centres) * cells[:, None]
    gains = model.relaxation_energies(block)
    relaxed = block.matrix.diagonal() - gains.sum(axis=1)
    # On a molecule that is excited before and after, only the difference of the two displacements counts.
    kept = np.sum((end == start[:, None]) * np.sqrt(gains[columns] * gains[rows, :1]), axis=1)
    reorganization = gains[rows, 0] + gains[columns].sum(axis=1) - 2 * kept
    _, firsts, step_of = np.unique(np.column_stack([start, end]), axis=0, return_index=True, return_inverse=True)
    degeneracies = np.bincount(block.sites[block.lone_level(0), 0])[start[firsts]]
    couplings = np.sqrt(np.bincount(step_of.ravel(), values**2) / degeneracies)
    return Steps(
        start[firsts], end[firsts], couplings, reorganization[firsts], (relaxed[columns] - relaxed[rows])[firsts]
    )


def _effective_couplings(block: Block, is_final: Array) -> Elements:
    """The elements from each molecule's lowest level to the final products, directly and through one ion pair."""
    matrix, initial = block.matrix, block.lone_level(0)
    energies = matrix.diagonal()
    first = elements_of(matrix, initial)
    first = first._replace(rows=initial[first.rows])
    inward = Elements(*(array[block.is_pair_of(CATION)[first.columns]] for array in first))
    onward = elements_of(matrix, inward.columns)
    before = Elements(*(array[onward.rows] for array in inward))

    def over_gap(outer: Array, coupling: Array) -> Array:
        """1 / gap, which two levels in resonance keep from exceeding 1 / (2 coupling)."""
        gap = energies[outer] - energies[before.columns]
        return np.sign(gap) / np.sqrt(gap**2 + 4 * coupling**2 + 1e-30)

    mean_inverse = (over_gap(before.rows, before.values) + over_gap(onward.columns, onward.values)) / 2
    detours = Elements(
        before.values * onward.values * mean_inverse, before.rows, onward.columns, before.cells + onward.cells
    )
    both = joined(first, detours)
    wanted = Elements(*(array[is_final[both.columns]] for array in both))
    return elements_of(lattice_matrix(wanted, len(block), bool(block.periodic)))
