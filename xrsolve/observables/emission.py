"""Fluorescence: the lines from the lowest vibronic singlets, in thermal equilibrium, to the vibrating ground state.

A state with the energy E emits at E less the quanta that it leaves behind, at a rate that goes as the cube of that
energy times the squared dipole. Triplet pairs are left out, so this is the emission before any singlet fission. In a
crystal the states of all wave vectors are populated. Only those at k = 0 can emit without leaving a quantum behind.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from xrsolve.errors import LimitError
from xrsolve.excitons.basis import SINGLET, TRIPLET
from xrsolve.excitons.lattice import cell_indices, cells_around
from xrsolve.numerics.arrays import Array
from xrsolve.observables.holstein import Holstein, Part
from xrsolve.observables.model import Block, ExcitonModel

MOST_STATES = 64  # that are populated at one wave vector
POPULATED = 0.004  # hartree above the lowest relaxed site energy; about 4 kT at room temperature
SUPERCELL = 50.0  # bohr; the thickness that the mesh of k stands for, which must exceed an exciton's thermal wavelength


def emission_lines(model: ExcitonModel, thermal_energy: float) -> tuple[Array, Array]:
    """The lines' energies, and their tensors [line, axis, axis], whose traces are their shares of all photons."""
    assert model.dipoles is not None
    block, count = _without_triplet_pairs(model.blocks[SINGLET]), len(model.centres)
    dipoles = model.dipoles[~model.blocks[SINGLET].is_pair_of(TRIPLET)]
    relaxed = (block.matrix.diagonal() - model.relaxation_energies(block)[:, 0])[block.is_lone]
    wanted = max(int(np.sum(relaxed < relaxed.min() + POPULATED)), len(block.lone_level(0)))
    if wanted > MOST_STATES:
        raise LimitError(f"emission takes up to {MOST_STATES} molecules; for a crystal, use `periodic: true`")
    holstein, mesh = Holstein(block, count, model.vibration), _mesh(model)
    frequencies = model.vibration.frequencies if model.vibration else np.zeros(count)

    initial, photons, tensors = [], [], []
    for k in mesh[len(mesh) // 2 :]:  # begins with 0; the other half emits alike
        energies, vectors = holstein.lowest(wanted, k)
        ends = np.cumsum([len(part) for part in holstein.parts])
        for part, own in zip(holstein.parts, np.split(vectors, ends[:-1])):
            if not len(part) or (part is holstein.parts[0] and k.any()):
                continue
            left_behind, amplitudes = _to_ground_state(part, own, dipoles, frequencies, k)
            copies = len(mesh) if part is holstein.parts[0] else 1 + k.any()  # at k = 0 all cells emit in phase
            lines, line_of = np.unique(left_behind.round(9), return_inverse=True)
            summed = np.zeros((len(lines), len(energies), 3, 3))
            np.add.at(summed, line_of, np.einsum("fsx,fsy->fsxy", amplitudes, amplitudes.conj()).real)
            initial.append(np.tile(energies, len(lines)))
            photons.append((energies - lines[:, None]).ravel().clip(0))
            tensors.append(copies * summed.reshape(-1, 3, 3))
    start, energy, tensor = map(np.concatenate, (initial, photons, tensors))
    tensor *= (np.exp((start.min() - start) / thermal_energy) * energy**3)[:, None, None]
    return energy, tensor / max(np.einsum("kxx->", tensor), 1e-300)


def _to_ground_state(part: Part, vectors: Array, dipoles: Array, frequencies: Array, k: Array) -> tuple[Array, Array]:
    """The energy of each final pattern of quanta, and the dipoles [pattern, state, axis] that lead to it.

    `vectors` are the states' coefficients within this part. Patterns that are translations of each other count as one.
    """
    products, sites = part.supports[:, 0], part.supports[:, 1:]
    cells = sites[:, :1].sum(axis=1) // len(frequencies)
    patterns, pattern_of = np.unique(sites - len(frequencies) * cells[:, None], axis=0, return_inverse=True)
    phases = np.exp(-2j * np.pi * cell_indices(cells) @ k)
    by_support, places = vectors.reshape(len(products), -1), (pattern_of.ravel(), np.arange(len(products)))
    amplitudes = np.stack([csr_array((phases * along[products], places)) @ by_support for along in dipoles.T], axis=-1)
    return (frequencies[patterns % len(frequencies)] @ part.quanta.T).ravel(), amplitudes.reshape(
        -1, vectors.shape[1], 3
    )


def _mesh(model: ExcitonModel) -> Array:
    """The wave vectors [k, axis] to populate: only 0 for an aggregate. The list's reverse is its negative."""
    if model.crystal is None:
        return np.zeros((1, 3))
    reach = (
        np.round((SUPERCELL * np.linalg.norm(np.linalg.inv(model.crystal.vectors), axis=0) - 1) / 2).astype(int).clip(1)
    )
    return cells_around(reach) / (2 * reach + 1)


def _without_triplet_pairs(block: Block) -> Block:
    """The block without those products, which are its last."""
    size = np.count_nonzero(~block.is_pair_of(TRIPLET))
    kept = (block.rows < size) & (block.columns < size)
    by_product = {name: getattr(block, name)[:size] for name in ("sites", "kinds", "levels", "displacements")}
    return replace(
        block, **by_product, **{name: getattr(block, name)[kept] for name in ("values", "rows", "columns", "cells")}
    )
