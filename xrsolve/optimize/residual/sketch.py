"""The part of the residual that lies outside the spaces of two fragments, by a randomized SVD.

r times thin random probes on the second fragment gives the first fragment's leading directions, and r^T times those
gives the second's. This finds what needs both fragments at once, such as dispersion.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xrsolve.fragment.determinants import Sector, layout_of
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, eigh_within
from xrsolve.optimize.residual.projections import SMALLEST_GAP, Directions, Residuals, Sketch


def pair_directions(residuals: Residuals, shortest: float) -> list[Directions]:
    """Both fragments' gradients and singular vectors, which share each pass over the states."""
    first, second = residuals.model.spaces
    counts = {sector: residuals.probe_count(0, sector) for sector in residuals.floors[0]}
    needed = {s: max(counts.get(own, 0) for own in residuals.partners(s)) for s in residuals.floors[1]}
    probes = _probes(residuals, 1, needed)
    directions, sketches = residuals.project(0, {1: probes})
    most = {sector: 2 * count * len(residuals.model.hamiltonian.group) for sector, count in counts.items()}
    leading = first.holding({}).extended(_sketched(residuals, 0, sketches), shortest, most)
    del sketches
    tests = {sector: _scaled_outside(residuals, 0, own) for sector, own in leading.stored.items()}
    of_partner, sketches = residuals.project(1, {0: first.holding(tests, leading.parities)})
    overlaps: dict[Sector, list[Array]] = {}
    for sector in sketches[0]:
        amplitudes = [own[sector].scaled(_scale(residuals, 1, sector)) for own in sketches]
        of_partner.setdefault(sector, []).extend(amplitudes)
        end = 0
        for partner in (first.stored_as(own) for own in residuals.partners(sector) if own in leading.counts):
            rows = slice(end, end := end + leading.counts[partner])
            overlaps.setdefault(partner, []).extend(own[rows].overlaps(own[rows]) for own in amplitudes)
    for sector, matrices in overlaps.items():
        states = leading.stored[sector]
        values, vectors = eigh_within(np.sum(matrices, axis=0), states.irreps)
        directions.setdefault(sector, []).append(states.combined(vectors * np.sqrt(np.maximum(values, 0.0))))
    return [directions, of_partner]


def cluster_directions(residuals: Residuals) -> list[Directions]:
    """For twins or three and more fragments, each one's gradient and its sketches with all others.

    Each pair is seen twice.
    """
    vectors, hamiltonian = len(residuals.vectors), residuals.model.hamiltonian
    probes = hamiltonian.shared(
        lambda m: _probes(residuals, m, {s: residuals.probe_count(m, s) for s in residuals.floors[m]})
    )

    def found(m: int) -> Directions:
        directions, sketches = residuals.project(m, {n: own for n, own in enumerate(probes) if n != m})
        for first in range(0, len(sketches), vectors):
            for amplitudes in _sketched(residuals, m, sketches[first : first + vectors], 0.5):
                directions.setdefault(amplitudes.sector, []).append(amplitudes)
        return directions

    return hamiltonian.shared(found)


def _sketched(residuals: Residuals, fragment: int, sketches: list[Sketch], share: float = 1.0) -> Iterator[States]:
    """The fragment's amplitudes from r times the probes, whose size also tells the energy missing there."""
    for sector in sketches[0]:
        squares = np.array([np.vdot(own[sector].rows, own[sector].rows) for own in sketches])
        residuals.missing += share * residuals.copies(fragment, sector) * squares
        yield States.joined([own[sector] for own in sketches]).scaled(_scale(residuals, fragment, sector))


def random_states(space: Space, sector: Sector, count: int, random: np.random.Generator) -> tuple[States, Array | None]:
    """`count` of each irrep, whose outer products add up to 1 on average, and their parities if they have any."""
    layout = layout_of(space.orbitals, sector)
    irreps = np.repeat(layout.present, count)
    rows = random.uniform(-1, 1, (len(irreps), layout.width)) * np.sqrt(3 / count)
    block = States(layout, rows * (np.arange(layout.width) < layout.sizes[irreps, None]), irreps)
    if not space.mirrored or sector[0] != sector[1]:
        return block, None
    block.add_mirrored(block.scaled(parities := np.resize([1.0, -1.0], len(block))))
    block.rows[:] /= np.sqrt(2)
    return block, parities


def _probes(residuals: Residuals, fragment: int, counts: dict[Sector, int]) -> Space:
    """Scaled `random_states` outside the fragment's space."""
    space = residuals.model.spaces[fragment]
    stored, parities = dict[Sector, States](), dict[Sector, Array]()
    for sector, count in sorted(counts.items()):
        if space.stored_as(sector) == sector and residuals.has_room(fragment, sector):
            block, parity = random_states(space, sector, count, residuals.random)
            stored[sector] = _scaled_outside(residuals, fragment, block)
            parities |= {} if parity is None else {sector: parity}
    return space.holding(stored, parities)


def _scale(residuals: Residuals, fragment: int, sector: Sector) -> Array:
    """One side's share of the energy denominator of a pair, which does not factorize exactly."""
    diagonal = residuals.model.mean_field.packed_diagonal(fragment, sector)
    gap = residuals.floors[fragment][sector] - residuals.energies.mean()
    return 1 / np.sqrt(diagonal + (SMALLEST_GAP + max(gap, 0.0) - diagonal.min()))


def _scaled_outside(residuals: Residuals, fragment: int, block: States) -> States:
    block = block.scaled(_scale(residuals, fragment, block.sector))
    residuals.model.spaces[fragment].keep_outside(block)
    return block
