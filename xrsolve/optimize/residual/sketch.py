"""The part of the residual that lies outside the spaces of two fragments at once, by a randomized SVD.

Seen as a matrix r[determinant of one fragment, determinant of another], that part has a few large singular values. Its
product with a few random probes on the second fragment, called a sketch, spans the first fragment's leading singular
vectors. This finds what needs new states on both fragments, such as dispersion: without it the solver stops 185
microhartree above FCI on inputs/h2_dimer.yaml.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, eigh_within
from xrsolve.optimize.residual.directions import SMALLEST_GAP, random_space
from xrsolve.optimize.residual.projections import Directions, Residuals, Sketch


def pair_directions(residuals: Residuals, shortest: float) -> list[Directions]:
    """The directions of two fragments that are no twins, from one pass over the states of each.

    Let t[first's determinant, second's determinant] be r divided by the gaps (see `_scale`). The first pass multiplies
    t by random probes; the principal components of that, longer than `shortest`, are the `leading` states Q. The second
    pass gives B = Q^T t, so that t ~ Q B. The rows of B are the second fragment's directions. The first's are Q times
    the eigenvectors of B B^T, each scaled by its singular value. inputs/hf_dimer.yaml at filter 1e-7 takes 4.8 s this
    way, against 8.5 s with `cluster_directions`.
    """
    first, _ = residuals.model.spaces
    counts = {sector: residuals.probe_count(0, sector) for sector in residuals.floors[0]}
    partner_counts = {
        sector: max(counts.get(partner, 0) for partner in residuals.partners(sector)) for sector in residuals.floors[1]
    }
    first_directions, sketches = residuals.project(0, {1: _probes(residuals, 1, partner_counts)})
    most = {sector: 2 * count * len(residuals.model.hamiltonian.group) for sector, count in counts.items()}
    leading = first.holding({}).extended(_sketched(residuals, 0, sketches), shortest, most)
    del sketches

    scaled = {sector: _scaled_outside(residuals, 0, states) for sector, states in leading.stored.items()}
    second_directions, sketches = residuals.project(1, {0: first.holding(scaled, leading.parities)})
    densities: dict[Sector, list[Array]] = {}  # over the leading directions: what each sketch adds
    for sector in sketches[0]:
        amplitudes = [sketch[sector].scaled(_scale(residuals, 1, sector)) for sketch in sketches]
        second_directions.setdefault(sector, []).extend(amplitudes)
        start = 0
        for partner in (first.stored_as(s) for s in residuals.partners(sector) if s in leading.counts):
            rows = slice(start, start + leading.counts[partner])
            densities.setdefault(partner, []).extend(states[rows].overlaps(states[rows]) for states in amplitudes)
            start = rows.stop
    for sector, parts in densities.items():
        states = leading.stored[sector]
        weights, vectors = eigh_within(np.sum(parts, axis=0), states.irreps)
        first_directions.setdefault(sector, []).append(states.combined(vectors * np.sqrt(np.maximum(weights, 0.0))))
    return [first_directions, second_directions]


def cluster_directions(residuals: Residuals) -> list[Directions]:
    """Each fragment's directions: r on the present states of the rest, and its sketches with every other fragment."""
    hamiltonian = residuals.model.hamiltonian
    vectors = len(residuals.vectors)
    probes = hamiltonian.shared(
        lambda m: _probes(residuals, m, {sector: residuals.probe_count(m, sector) for sector in residuals.floors[m]})
    )

    def directions_of(m: int) -> Directions:
        directions, sketches = residuals.project(m, {n: space for n, space in enumerate(probes) if n != m})
        for start in range(0, len(sketches), vectors):
            # Each pair is seen from both its fragments, so each counts half of its energy.
            for amplitudes in _sketched(residuals, m, sketches[start : start + vectors], share=0.5):
                directions.setdefault(amplitudes.sector, []).append(amplitudes)
        return directions

    return hamiltonian.shared(directions_of)


def _sketched(residuals: Residuals, fragment: int, sketches: list[Sketch], share: float = 1.0) -> Iterator[States]:
    """A fragment's amplitudes in each sector, from one sketch for each vector.

    A sketch's squared norm is the second-order energy in that part of r, and a `share` of it is counted as missing.
    """
    for sector in sketches[0]:
        squares = np.array([np.vdot(sketch[sector].rows, sketch[sector].rows) for sketch in sketches])
        residuals.missing += share * residuals.copies(fragment, sector) * squares
        yield States.joined([sketch[sector] for sketch in sketches]).scaled(_scale(residuals, fragment, sector))


def _probes(residuals: Residuals, fragment: int, counts: dict[Sector, int]) -> Space:
    """Random states outside a fragment's space, counts[sector] of each irrep, with the factor `_scale` in them."""
    space = residuals.model.spaces[fragment]
    needed = {
        sector: count
        for sector, count in counts.items()
        if space.stored_as(sector) == sector and residuals.has_room(fragment, sector)
    }
    return random_space(space, needed, residuals.random, partial(_scaled_outside, residuals, fragment))


def _scale(residuals: Residuals, fragment: int, sector: Sector) -> Array:
    """One fragment's factor 1 / sqrt(gap) in the denominator of a pair of determinants, as [irrep, determinant].

    The true denominator does not factorize, so it is replaced by sqrt(gap of one) * sqrt(gap of the other). In hartree,

        gap = (mean-field energy of the determinant - the lowest in its sector) + max(floor - E, 0) + SMALLEST_GAP,

    where the floor is the sector's entry in `Residuals.floors`, and E the mean energy of the roots.
    """
    diagonal = residuals.model.mean_field.packed_diagonal(fragment, sector)
    lowest_gap = residuals.floors[fragment][sector] - residuals.energies.mean()
    return 1 / np.sqrt(diagonal + (SMALLEST_GAP + max(lowest_gap, 0.0) - diagonal.min()))


def _scaled_outside(residuals: Residuals, fragment: int, states: States) -> States:
    """The states times `_scale`, less their part inside the fragment's space."""
    states = states.scaled(_scale(residuals, fragment, states.sector))
    residuals.model.spaces[fragment].keep_outside(states)
    return states
