"""Spectra of absorption and circular dichroism: each state's strength, spread into a Gaussian g of area 1.

    absorption(E) = sum_n f_n g(E - E_n),     f_n = 2/3 E_n |mu_n|^2, or 2 E_n (e . mu_n)^2 for a field along e
    dichroism(E)  = sum_n R_n g(E - E_n),     R_n = mu_n . m_n

Here mu_n and m_n are the electric and magnetic transition dipoles from the ground state, the second without its i.
An aggregate's spectrum has all states of its Hamiltonian H, and not only the roots. It comes from the Chebyshev moments
<mu| T_k(H) |mu>, which need only products with the sparse matrix, and no eigenvectors. With vibrations, H is
Holstein's. Emission has the same form, with each line's share of the photons in place of f.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from xrsolve.deck.text import is_number, parse_number, quoted
from xrsolve.errors import InputError
from xrsolve.excitons.basis import SINGLET
from xrsolve.numerics.arrays import Array
from xrsolve.observables.chebyshev import TAILS, quadrature
from xrsolve.observables.emission import emission_lines
from xrsolve.observables.holstein import Holstein
from xrsolve.observables.model import ExcitonModel
from xrsolve.results.codec import Tree
from xrsolve.results.exciton_files import StoredExcitons
from xrsolve.results.sections import ExcitonsReport
from xrsolve.results.types import Result, RootResult
from xrsolve.results.units import ELECTRONVOLTS, ROTATORY_CGS

WIDTH_PER_SIGMA = 2.35482  # a Gaussian's full width at half maximum, in standard deviations: sqrt(8 ln 2)
NARROWEST = 1e-3  # eV; the numbers of grid points and of Chebyshev moments both grow as 1 / width
WIDEST = 10.0  # eV; a band would cover the whole spectrum, so a larger width was meant in another unit
POINTS_PER_WIDTH = 10  # of the grid, which then misses a peak's height by under 1%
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
    is_emission: bool = False  # whether `absorption` and `polarized` are the fluorescence, whose whole area is 1

    @property
    def emission(self) -> Array | None:
        """The fluorescence, if that is what this spectrum has."""
        return self.absorption if self.is_emission else None

    def to_dict(self) -> dict[str, list[float]]:
        """The curves by name, as the columns of --csv."""
        quantity = "emission" if self.is_emission else "absorption"
        curves = {"energy_ev": self.energies, quantity: self.absorption}
        curves |= {f"{quantity}_{name}": curve for name, curve in self.polarized.items()}
        if self.circular_dichroism is not None:
            curves["circular_dichroism"] = self.circular_dichroism
        return {name: curve.tolist() for name, curve in curves.items()}


@dataclass(frozen=True)
class Light:
    """How a spectrum is taken."""

    width: float  # of each band at half its height, in eV
    polarizations: Sequence[str]  # each is x, y, z, a crystal's a, b or c, or a vector such as 1,1,0
    face: str | None  # the Miller indices of the face that the light enters, such as 0,0,1
    thermal_energy: float | None  # in hartree, for emission; None for absorption
    between: Sequence[float] | None  # the lowest and the highest energy to keep, in eV


class Point(NamedTuple):
    """A result with its stored exciton Hamiltonian and model, if it has those."""

    result: Result
    excitons: Tree | None
    model: ExcitonModel | None


class _Sticks(NamedTuple):
    """A spectrum before it is broadened, in atomic units."""

    energies: Array  # [stick]: the excitation energy E
    tensors: Array  # [stick, axis, axis]: 2/3 E mu_x mu_y, whose trace is the oscillator strength
    rotatory_strengths: Array  # [stick]


def absorption_of(points: Sequence[Point], light: Light) -> Absorption:
    """The mean spectrum of some points: of each one's exciton Hamiltonian if it has one, or else of its roots."""
    if not NARROWEST <= light.width <= WIDEST:
        raise InputError(f"the width is in eV, from {NARROWEST:g} to {WIDEST:g}")
    first, sigma = points[0], light.width / WIDTH_PER_SIGMA
    vectors = first.model.crystal.vectors if first.model and first.model.crystal else None
    directions = {re.sub(r"[\s,]+", "_", text.strip()): _direction(text, vectors) for text in light.polarizations}
    normal = _normal(light.face, vectors, directions)
    by_point = [_sticks_of(point, light, normal, sigma / ELECTRONVOLTS) for point in points]
    sticks = _Sticks(*map(np.concatenate, zip(*by_point)))
    # Light that enters through a face has its field within that face.
    unpolarized = np.eye(3) if normal is None else 1.5 * (np.eye(3) - np.outer(normal, normal))
    fields = [unpolarized, *(3 * np.outer(direction, direction) for direction in directions.values())]
    strengths = np.column_stack(
        [np.einsum("kxy,fxy->kf", sticks.tensors, fields), ROTATORY_CGS * sticks.rotatory_strengths]
    )
    grid, curves = _broadened(sticks.energies * ELECTRONVOLTS, strengths / len(points), sigma)

    is_emission = light.thermal_energy is not None
    has_dichroism = bool(first.excitons) and vectors is None and not is_emission
    shown: slice | Array = slice(None)
    if light.between:
        shown = (grid >= min(light.between)) & (grid <= max(light.between))
        if np.count_nonzero(shown) < 2:
            raise InputError(
                f"the spectrum goes from {grid[0]:.2f} to {grid[-1]:.2f} eV, and --between or the measured curve asks "
                f"for {min(light.between):.4g} to {max(light.between):.4g} eV"
            )
    elif first.excitons:
        roots = [] if is_emission else [root for point in points for root in point.result.roots]
        shown = _shown_points(roots, grid, curves[:, [0, -1]] * [1, has_dichroism], sigma)
    total, *polarized = curves[shown, :-1].T.clip(0)  # the broadening of a large model can dip just below zero
    dichroism = curves[shown, -1] if has_dichroism else None
    return Absorption(grid[shown], total, dict(zip(directions, polarized)), dichroism, light.width, is_emission)


def _sticks_of(point: Point, light: Light, normal: Array | None, sigma: float) -> _Sticks:
    """One point's sticks, for light along a crystal's `normal` if there is one."""
    model, excitons = point.model, StoredExcitons.of(point.excitons) if point.excitons else None
    if light.thermal_energy is not None:
        if model is None or SINGLET not in model.blocks:
            raise InputError("--emission needs excited singlets, of a deck with `vibrations` or of an infinite crystal")
        energies, tensors = emission_lines(model, light.thermal_energy)
        return _Sticks(energies, tensors, np.zeros(len(energies)))
    if excitons and excitons.transition_dipoles is not None:
        return _sticks_of_hamiltonian(excitons, model, normal, sigma)
    return _sticks_of_roots(point.result, bool(light.polarizations))


def _shown_points(roots: Sequence[RootResult], grid: Array, curves: Array, sigma: float) -> slice:
    """The part of an aggregate's grid that has all bands of its `curves`, which are [point, absorption or dichroism].

    A band that hardly absorbs, as of an n-pi* state, may still be dichroic. And the bands of the singlet roots are
    always shown, however faint they are.
    """
    sizes = np.abs(curves)
    floors = np.maximum(FAINT * sizes.max(axis=0), [ABSORPTION_NOISE, DICHROISM_NOISE])
    visible = (sizes > floors).any(axis=1)
    for root in roots:
        if root.oscillator_strength is not None and root.multiplicity == 1:
            visible |= np.abs(grid - root.excitation_energy * ELECTRONVOLTS) < 3 * sigma
    points = np.flatnonzero(visible)
    return slice(points[0], points[-1] + 1) if len(points) else slice(None)


def _direction(text: str, vectors: Array | None) -> Array:
    """The unit vector that a polarization names. An infinite crystal has its cell's `vectors`."""
    axes = dict(zip("xyz", np.eye(3))) | ({} if vectors is None else dict(zip("abc", vectors)))
    vector = axes.get(text.strip().lower(), _three_numbers(text))
    if vector is None:
        of_crystal = "; a, b and c are for an infinite crystal" if vectors is None else ", nor a, b or c"
        raise InputError(f"the polarization {quoted(text)} is not x, y, z or a vector such as 1,1,0{of_crystal}")
    return vector / np.linalg.norm(vector)


def _normal(face: str | None, vectors: Array | None, directions: Mapping[str, Array]) -> Array | None:
    """The unit normal of the face with these Miller indices, within which all the `directions` must lie."""
    if face is None:
        return None
    indices = _three_numbers(face)
    if vectors is None or indices is None:
        raise InputError("--face takes three Miller indices, such as 0,0,1, and needs an infinite crystal")
    normal = np.linalg.solve(vectors, indices)
    normal /= np.linalg.norm(normal)
    for name, direction in directions.items():
        if abs(direction @ normal) > 1e-3:
            raise InputError(f"light that enters the face {face} has no field along {name}, which is not in that face")
    return normal


def _three_numbers(text: str) -> Array | None:
    """The vector that commas or spaces part, or None if the text is no such vector, or all zero."""
    parts = text.replace(",", " ").split()
    if len(parts) != 3 or not all(map(is_number, parts)):
        return None
    vector = np.array([float(parse_number(part)) for part in parts])
    return vector if vector.any() else None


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


def _sticks_of_hamiltonian(
    excitons: StoredExcitons, model: ExcitonModel | None, normal: Array | None, sigma: float
) -> _Sticks:
    """Sticks that are no eigenstates, but give the spectrum of all excited singlets once spread by `sigma` hartree.

    A product at r has the magnetic transition dipole m + E/2 r x mu about the aggregate's centre.
    """
    assert excitons.transition_dipoles is not None
    assert excitons.magnetic_dipoles is not None
    assert excitons.positions is not None
    excited = (excitons.multiplicities == 1) & (excitons.molecules[:, 0] >= 0)
    if not excited.any() or (model and SINGLET not in model.blocks):
        raise InputError("a spectrum needs excited singlets, and many_body.states makes none")
    dipoles = excitons.transition_dipoles[excited]
    positions = excitons.positions[excited]
    r_cross_mu = np.cross(positions - positions.mean(axis=0), dipoles)
    bras = np.hstack([dipoles, excitons.magnetic_dipoles[excited], r_cross_mu])
    if model is None:
        energies, weights = quadrature(excitons.hamiltonian()[excited][:, excited], dipoles, bras, sigma)
    else:
        holstein = Holstein(model.blocks[SINGLET], len(model.centres), model.vibration)
        kets, bras = holstein.without_quanta(dipoles), holstein.without_quanta(bras)
        matrix = holstein.at()
        if normal is not None:
            matrix = matrix + block_diag(
                [wave := model.field_of_wave(normal), csr_array((len(holstein) - len(wave),) * 2)]
            )
        energies, weights = quadrature(matrix, kets, bras, sigma)
    electric, magnetic, positional = np.split(weights, 3, axis=2)
    rotatory_strengths = np.einsum("kxx->k", magnetic) + energies / 2 * np.einsum("kxx->k", positional)
    return _Sticks(energies, 2 / 3 * energies[:, None, None] * electric, rotatory_strengths)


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
