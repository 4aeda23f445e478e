"""Spectra of absorption and circular dichroism: each state's strength, spread into a Gaussian g of area 1.

    absorption(E) = sum_n f_n g(E - E_n),     f_n = 2/3 E_n |mu_n|^2, or 2 E_n (e . mu_n)^2 for a field along e
    dichroism(E)  = sum_n R_n g(E - E_n),     R_n = mu_n . m_n

Here mu_n and m_n are the electric and magnetic transition dipoles from the ground state, the second without its i.
An aggregate's spectrum has all states of its Hamiltonian H, and not only the roots. It comes from the Chebyshev moments
<mu| T_k(H) |mu>, which need only products with the sparse matrix, and no eigenvectors.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.sparse import csr_array

from xrsolve.deck.text import is_number, parse_number, quoted
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.results.codec import Tree
from xrsolve.results.exciton_files import StoredExcitons
from xrsolve.results.sections import ExcitonsReport
from xrsolve.results.types import Result, RootResult
from xrsolve.results.units import ELECTRONVOLTS, ROTATORY_CGS

WIDTH_PER_SIGMA = 2.35482  # a Gaussian's full width at half maximum, in standard deviations: sqrt(8 ln 2)
NARROWEST = 1e-3  # eV; the numbers of grid points and of Chebyshev moments both grow as 1 / width
WIDEST = 10.0  # eV; a band would cover the whole spectrum, so a larger width was meant in another unit
POINTS_PER_WIDTH = 10  # of the grid, which then misses a peak's height by under 1%
TAILS = 5.0  # standard deviations, beyond which a Gaussian is below 4e-6 of its height and is left out
FAINT = 1e-4  # of a curve's largest value; an aggregate's spectrum is cut off where both curves stay below this
ABSORPTION_NOISE = 1e-9  # oscillator strength per eV; less is taken for the numerical error of a dark state
DICHROISM_NOISE = 1e-2  # 1e-40 cgs per eV; less is taken for the numerical error of an achiral system


@dataclass(frozen=True)
class Absorption:
    """A spectrum on a grid of `energies` in eV. Each curve is per eV, so a band's area is its strength."""

    energies: Array
    absorption: Array  # oscillator strength, averaged over all directions of the light
    polarized: dict[str, Array]  # oscillator strength for an electric field along each direction, by its name
    circular_dichroism: Array | None  # rotatory strength, in 1e-40 cgs; only an aggregate has it
    width: float  # each band's full width at half maximum, in eV

    def to_dict(self) -> dict[str, list[float]]:
        """The curves by name, as the columns of --csv."""
        curves = {"energy_ev": self.energies, "absorption": self.absorption}
        curves |= {f"absorption_{name}": curve for name, curve in self.polarized.items()}
        if self.circular_dichroism is not None:
            curves["circular_dichroism"] = self.circular_dichroism
        return {name: curve.tolist() for name, curve in curves.items()}


class _Sticks(NamedTuple):
    """A spectrum before it is broadened, in atomic units."""

    energies: Array  # [stick]: the excitation energy E
    tensors: Array  # [stick, axis, axis]: 2/3 E mu_x mu_y, whose trace is the oscillator strength
    rotatory_strengths: Array  # [stick]


def absorption_of(points: Sequence[tuple[Result, Tree | None]], width: float, polarizations: list[str]) -> Absorption:
    """The mean spectrum of some points: of each one's stored exciton Hamiltonian if it has one, or else of its roots.

    `width` is in eV, and each of the `polarizations` is x, y, z or a vector such as 1,1,0.
    """
    if not NARROWEST <= width <= WIDEST:
        raise InputError(f"the width is in eV, from {NARROWEST:g} to {WIDEST:g}")
    directions = {re.sub(r"[\s,]+", "_", text.strip()): _direction(text) for text in polarizations}
    sigma = width / WIDTH_PER_SIGMA
    by_point = []
    for result, stored in points:
        excitons = StoredExcitons.of(stored) if stored else None
        if excitons and excitons.transition_dipoles is not None:
            by_point.append(_sticks_of_hamiltonian(excitons, sigma / ELECTRONVOLTS))
        else:
            by_point.append(_sticks_of_roots(result, bool(directions)))
    sticks = _Sticks(*map(np.concatenate, zip(*by_point)))
    roots = [root for result, _ in points for root in result.roots]
    isotropic = np.einsum("kxx->k", sticks.tensors)
    along = [3 * np.einsum("x,kxy,y->k", direction, sticks.tensors, direction) for direction in directions.values()]
    strengths = np.column_stack([isotropic, *along, ROTATORY_CGS * sticks.rotatory_strengths])
    grid, curves = _broadened(sticks.energies * ELECTRONVOLTS, strengths / len(points), sigma)
    shown = _shown_points(roots, grid, curves[:, [0, -1]], sigma) if excitons else slice(None)
    total, *polarized = curves[shown, :-1].T.clip(0)  # the broadening of a large model can dip just below zero
    dichroism = curves[shown, -1]
    return Absorption(grid[shown], total, dict(zip(directions, polarized)), dichroism if excitons else None, width)


def _shown_points(roots: Sequence[RootResult], grid: Array, curves: Array, sigma: float) -> slice:
    """The part of an aggregate's grid that has all bands of its `curves`, which are [point, absorption or dichroism].

    A band that hardly absorbs, as of an n-pi* state, may still be dichroic. And the bands of the roots are always
    shown, however faint they are.
    """
    sizes = np.abs(curves)
    floors = np.maximum(FAINT * sizes.max(axis=0), [ABSORPTION_NOISE, DICHROISM_NOISE])
    visible = (sizes > floors).any(axis=1)
    for root in roots:
        if root.oscillator_strength is not None:
            visible |= np.abs(grid - root.excitation_energy * ELECTRONVOLTS) < 3 * sigma
    points = np.flatnonzero(visible)
    return slice(points[0], points[-1] + 1) if len(points) else slice(None)


def _direction(text: str) -> Array:
    """The unit vector that a polarization names."""
    word = text.strip().lower()
    if word in ("x", "y", "z"):
        return np.eye(3)["xyz".index(word)]
    parts = word.replace(",", " ").split()
    if len(parts) == 3 and all(map(is_number, parts)):
        vector = np.array([float(parse_number(part)) for part in parts])
        if vector.any():
            return vector / np.linalg.norm(vector)
    raise InputError(f"the polarization {quoted(text)} is not x, y, z or a vector such as 1,1,0")


def _sticks_of_roots(result: Result, polarized: bool) -> _Sticks:
    """One stick for each root that has an oscillator strength, without dichroism."""
    roots = [root for root in result.roots if root.oscillator_strength is not None]
    if not roots or isinstance(result.many_body, ExcitonsReport):
        raise InputError("a spectrum needs atoms, and excited roots of the ground state's charge and multiplicity")
    if polarized and roots[0].transition_dipole is None:
        raise InputError("this file has no transition dipoles, which a polarization needs; run its deck again")
    dipoles = np.array([root.transition_dipole or [1.0] * 3 for root in roots])  # only their directions matter
    squared_lengths = np.sum(dipoles**2, axis=1).clip(1e-300)  # a dark root's may be 0
    scales = np.array([root.oscillator_strength for root in roots]) / squared_lengths
    tensors = np.einsum("k,kx,ky->kxy", scales, dipoles, dipoles)
    return _Sticks(np.array([root.excitation_energy for root in roots]), tensors, np.zeros(len(roots)))


def _sticks_of_hamiltonian(excitons: StoredExcitons, sigma: float) -> _Sticks:
    """Sticks that are no eigenstates, but give the spectrum of all excited singlets once spread by `sigma` hartree.

    A product at r has the magnetic transition dipole m + E/2 r x mu about the aggregate's centre.
    """
    assert excitons.transition_dipoles is not None
    assert excitons.magnetic_dipoles is not None
    assert excitons.positions is not None
    excited = (excitons.multiplicities == 1) & (excitons.molecules[:, 0] >= 0)
    if not excited.any():
        raise InputError("a spectrum needs excited singlets, and many_body.states makes none")
    dipoles = excitons.transition_dipoles[excited]
    positions = excitons.positions[excited]
    r_cross_mu = np.cross(positions - positions.mean(axis=0), dipoles)
    bras = np.hstack([dipoles, excitons.magnetic_dipoles[excited], r_cross_mu])
    energies, weights = _quadrature(excitons.hamiltonian()[excited][:, excited], dipoles, bras, sigma)
    electric, magnetic, positional = np.split(weights, 3, axis=2)
    rotatory_strengths = np.einsum("kxx->k", magnetic) + energies / 2 * np.einsum("kxx->k", positional)
    return _Sticks(energies, 2 / 3 * energies[:, None, None] * electric, rotatory_strengths)


def _quadrature(matrix: csr_array, kets: Array, bras: Array, sigma: float) -> tuple[Array, Array]:
    """Nodes E[node] and weights[node, ket, bra] for which sum_node g(E) weights = <bra| g(matrix) |ket>.

    This holds for any function g that is as smooth as a Gaussian of standard deviation `sigma`. `kets` and `bras` are
    columns. The nodes are Chebyshev's, and the weights are the cosine transform of the moments <bra| T_k |ket>.
    """
    diagonal = matrix.diagonal()
    radii = abs(matrix).sum(axis=1) - np.abs(diagonal)  # of Gershgorin's discs, which hold all eigenvalues
    low = (diagonal - radii).min() - sigma
    high = (diagonal + radii).max() + sigma
    middle = (high + low) / 2
    half_range = (high - low) / 2
    count = int(TAILS * half_range / sigma) + 10  # the Gaussian's coefficients fall as exp(-(k sigma / half_range)^2/2)
    moments = np.empty((count, kets.shape[1], bras.shape[1]))
    earlier = (matrix @ kets - middle * kets) / half_range  # T_-1 is T_1
    current = kets
    for moment in moments:
        moment[:] = current.T @ bras
        earlier, current = current, 2 * (matrix @ current - middle * current) / half_range - earlier
    angles = np.pi * (np.arange(count) + 0.5) / count
    return middle + half_range * np.cos(angles), scipy.fft.dct(moments, 3, axis=0) / count


def _broadened(energies: Array, strengths: Array, sigma: float) -> tuple[Array, Array]:
    """A grid of energies, and the curves [point, curve] that Gaussians make of the sticks' strengths[stick, curve]."""
    step = WIDTH_PER_SIGMA * sigma / POINTS_PER_WIDTH
    reach = TAILS * sigma
    first = np.floor(max(energies.min() - reach, 0) / step)
    last = np.ceil((energies.max() + reach) / step)
    grid = step * np.arange(first, last)
    curves = np.zeros((len(grid), strengths.shape[1]))
    for energy, row in zip(energies, strengths):
        near = slice(*np.searchsorted(grid, [energy - reach, energy + reach]))
        curves[near] += np.outer(np.exp(-(((grid[near] - energy) / sigma) ** 2) / 2), row)
    return grid, curves / (sigma * np.sqrt(2 * np.pi))
