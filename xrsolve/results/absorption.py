"""Absorption and circular dichroism: each state's strength, spread into a Gaussian.

An aggregate's spectrum has all states of its Hamiltonian, and not only the roots. It comes from the Chebyshev moments
<mu| T_k(H) |mu>, which need only products with the sparse matrix.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse import csr_array

from xrsolve.deck.text import is_number, parse_number, quoted
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.results.codec import Tree
from xrsolve.results.exciton_files import hamiltonian_of
from xrsolve.results.sections import ExcitonsReport
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS, ROTATORY_CGS

NARROWEST, WIDEST = 1e-3, 10.0  # eV
POINTS_PER_WIDTH = 10
TAILS = 5.0  # standard deviations, beyond which a Gaussian is left out
FAINT = 1e-4  # of a curve's largest value; an aggregate's spectrum is cut off where all curves stay below this
NOISE = np.array([1e-9, 1e-2])  # per eV, in the absorption and the dichroism of states that have none


@dataclass(frozen=True)
class Absorption:
    """On a grid of `energies` in eV. Each curve is per eV, so a band's area is its strength."""

    energies: Array
    absorption: Array  # oscillator strength, averaged over all directions of the light
    polarized: dict[str, Array]  # the same for an electric field along each direction, by its name
    circular_dichroism: Array | None  # rotatory strength, in 1e-40 cgs
    width: float  # the full width at half maximum

    def to_dict(self) -> dict[str, Any]:
        """The curves by name, as the columns of --csv."""
        curves = {"energy_ev": self.energies, "absorption": self.absorption}
        curves |= {f"absorption_{name}": curve for name, curve in self.polarized.items()}
        curves |= {} if self.circular_dichroism is None else {"circular_dichroism": self.circular_dichroism}
        return {name: curve.tolist() for name, curve in curves.items()}


def absorption_of(result: Result, stored: Tree | None, width: float, polarizations: list[str]) -> Absorption:
    if not NARROWEST <= width <= WIDEST:
        raise InputError(f"the width is in eV, from {NARROWEST:g} to {WIDEST:g}")
    directions, sigma = (
        {re.sub(r"[\s,]+", "_", text.strip()): _direction(text) for text in polarizations},
        width / 2.35482,
    )
    if stored and "transition_dipoles" in stored:
        energies, tensors, rotatory = _of_hamiltonian(stored, sigma / ELECTRONVOLTS)
    else:
        energies, tensors, rotatory = _of_roots(result, bool(directions))
    along = [3 * np.einsum("x,kxy,y->k", direction, tensors, direction) for direction in directions.values()]
    strengths = np.column_stack([np.einsum("kxx->k", tensors), *along, ROTATORY_CGS * rotatory])
    grid, curves = _broadened(energies * ELECTRONVOLTS, strengths, sigma)
    shown = _shown_points(result, grid, curves[:, [0, -1]], sigma) if stored else slice(None)
    total, *polarized, dichroism = curves[shown].T
    return Absorption(grid[shown], total, dict(zip(directions, polarized)), dichroism if stored else None, width)


def _shown_points(result: Result, grid: Array, curves: Array, sigma: float) -> slice:
    """The part of an aggregate's grid that has all bands of its absorption and dichroism, which are `curves`.

    A band that hardly absorbs, as of an n-pi* state, may still be dichroic. And the bands of the roots are always
    shown, however faint they are.
    """
    sizes = np.abs(curves)
    visible = (sizes > np.maximum(FAINT * sizes.max(axis=0), NOISE)).any(axis=1)
    for root in result.roots:
        if root.oscillator_strength is not None:
            visible |= np.abs(grid - root.excitation_energy * ELECTRONVOLTS) < 3 * sigma
    points = np.flatnonzero(visible)
    return slice(points[0], points[-1] + 1) if len(points) else slice(None)


def _direction(text: str) -> Array:
    if (word := text.strip().lower()) in ("x", "y", "z"):
        return np.eye(3)["xyz".index(word)]
    parts = word.replace(",", " ").split()
    if len(parts) != 3 or not all(map(is_number, parts)) or not any(vector := [float(parse_number(x)) for x in parts]):
        raise InputError(f"the polarization {quoted(text)} is not x, y, z or a vector such as 1,1,0")
    return np.array(vector) / np.linalg.norm(vector)


def _of_roots(result: Result, polarized: bool) -> tuple[Array, Array, Array]:
    """Excitation energies, the tensors 2/3 E mu mu whose traces are the oscillator strengths, and no dichroism."""
    roots = [root for root in result.roots if root.oscillator_strength is not None]
    if not roots or isinstance(result.many_body, ExcitonsReport):
        raise InputError("a spectrum needs atoms, and excited roots of the ground state's charge and multiplicity")
    if polarized and roots[0].transition_dipole is None:
        raise InputError("this file has no transition dipoles, which a polarization needs; run its deck again")
    dipoles = np.array([root.transition_dipole or [1.0] * 3 for root in roots])
    scales = np.array([root.oscillator_strength for root in roots]) / np.sum(dipoles**2, axis=1).clip(1e-300)
    tensors = np.einsum("k,kx,ky->kxy", scales, dipoles, dipoles)
    return np.array([root.excitation_energy for root in roots]), tensors, np.zeros(len(roots))


def _of_hamiltonian(stored: Tree, sigma: float) -> tuple[Array, Array, Array]:
    """The same, and rotatory strengths, at nodes that stand for all states once they are spread by `sigma`."""
    excited = (stored["multiplicities"] == 1) & (stored["molecules"][:, 0] >= 0)
    if not excited.any():
        raise InputError("a spectrum needs excited singlets, and many_body.states makes none")
    dipoles, positions = stored["transition_dipoles"][excited], stored["positions"][excited]
    moments = np.cross(positions - positions.mean(axis=0), dipoles)
    others = np.hstack([dipoles, stored["magnetic_dipoles"][excited], moments])
    nodes, weights = _quadrature(hamiltonian_of(stored)[excited][:, excited], dipoles, others, sigma)
    magnetic, moment = (np.einsum("kxx->k", weights[:, :, k : k + 3]) for k in (3, 6))
    return nodes, 2 / 3 * nodes[:, None, None] * weights[:, :, :3], magnetic + nodes / 2 * moment


def _quadrature(matrix: csr_array, kets: Array, bras: Array, sigma: float) -> tuple[Array, Array]:
    """Nodes E and weights[node, ket, bra] whose sum with a smooth g(E) is <bra| g(H) |ket>."""
    diagonal = matrix.diagonal()
    radii = abs(matrix).sum(axis=1) - np.abs(diagonal)
    low, high = (diagonal - radii).min() - sigma, (diagonal + radii).max() + sigma  # Gershgorin's bounds
    middle, half = (high + low) / 2, (high - low) / 2
    moments = np.empty((int(TAILS * half / sigma) + 10, kets.shape[1], bras.shape[1]))
    earlier, current = (matrix @ kets - middle * kets) / half, kets  # T_-1 is T_1
    for moment in moments:
        moment[:] = current.T @ bras
        earlier, current = current, 2 * (matrix @ current - middle * current) / half - earlier
    angles = np.pi * (np.arange(len(moments)) + 0.5) / len(moments)
    return middle + half * np.cos(angles), scipy.fft.dct(moments, 3, axis=0) / len(moments)


def _broadened(energies: Array, strengths: Array, sigma: float) -> tuple[Array, Array]:
    """The grid, and [point, curve] from strengths[state, curve]."""
    step, reach = 2.35482 * sigma / POINTS_PER_WIDTH, TAILS * sigma
    grid = step * np.arange(np.floor(max(energies.min() - reach, 0) / step), np.ceil((energies.max() + reach) / step))
    curves = np.zeros((len(grid), strengths.shape[1]))
    for energy, row in zip(energies, strengths):
        near = slice(*np.searchsorted(grid, [energy - reach, energy + reach]))
        curves[near] += np.outer(np.exp(-(((grid[near] - energy) / sigma) ** 2) / 2), row)
    return grid, curves / (sigma * np.sqrt(2 * np.pi))
