"""The part of the residual that lies outside the spaces of two fragments, by a randomized SVD.

r times thin random probes on the second fragment gives the first fragment's leading directions, and r^T times those
gives the second's. This finds what needs both fragments at once, such as dispersion.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xrsolve.fragment.operators import Sector, sector_shape
from xrsolve.fragment.space import Space, columns, combined
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import project_out, tall_overlap
from xrsolve.optimize.filter import BySector
from xrsolve.optimize.residual.projections import SMALLEST_GAP, Directions, Residuals


def pair_directions(residuals: Residuals, shortest: float) -> list[Directions]:
    """Both fragments' gradients and singular vectors, which share each pass over the states."""
    first, second = residuals.model.spaces
    partners = {sector: residuals.partner(sector) for sector in residuals.sectors[0]}
    partners = {sector: partner for sector, partner in partners.items() if partner in residuals.sectors[1]}
    counts = {sector: residuals.probe_count(0, sector) for sector in partners}
    probes = _probes(residuals, 1, {partners[sector]: count for sector, count in counts.items()})
    directions, sketches = residuals.project(0, {1: probes})
    most = {sector: 2 * count for sector, count in counts.items()}
    leading = Space.empty(first.orbitals, first.mirrored).extended(_sketched(residuals, 0, sketches), shortest, most)
    del sketches
    tests = {
        sector: _outside(residuals, 0, sector, own * _scale(residuals, 0, sector))
        for sector, own in leading.stored.items()
    }
    of_partner, sketches = residuals.project(1, {0: Space(first.orbitals, tests, leading.parities)})
    for sector in sketches[0]:
        amplitudes = [own[sector] * _scale(residuals, 1, sector) for own in sketches]
        of_partner.setdefault(sector, []).extend(amplitudes)
        values, vectors = np.linalg.eigh(sum(tall_overlap(columns(own), columns(own)) for own in amplitudes))
        stored = first.stored_as(residuals.partner(sector))
        weighted = combined(leading.stored[stored], vectors * np.sqrt(np.maximum(values, 0.0)))
        directions.setdefault(stored, []).append(weighted)
    return [directions, of_partner]


def cluster_directions(residuals: Residuals) -> list[Directions]:
    """For three or more fragments, each one's gradient and its sketches with all others. Each pair is seen twice."""
    probes = {
        m: _probes(residuals, m, {sector: residuals.probe_count(m, sector) for sector in own})
        for m, own in enumerate(residuals.floors)
    }
    found, vectors = [], len(residuals.vectors)
    for m in probes:
        directions, sketches = residuals.project(m, {n: own for n, own in probes.items() if n != m})
        for first in range(0, len(sketches), vectors):
            for sector, amplitudes in _sketched(residuals, m, sketches[first : first + vectors], 0.5):
                directions.setdefault(sector, []).append(amplitudes)
        found.append(directions)
    return found


def _sketched(
    residuals: Residuals, fragment: int, sketches: list[BySector], share: float = 1.0
) -> Iterator[tuple[Sector, Array]]:
    """The fragment's amplitudes from r times the probes, whose size also tells the energy missing there."""
    for sector in sketches[0]:
        squares = np.array([np.sum(own[sector] ** 2) for own in sketches])
        residuals.missing += share * residuals.copies(fragment, sector) * squares
        yield sector, np.concatenate([own[sector] for own in sketches], axis=2) * _scale(residuals, fragment, sector)


def _probes(residuals: Residuals, fragment: int, counts: dict[Sector, int]) -> Space:
    """Scaled random vectors outside the fragment's space, whose covariance is 1 before scaling."""
    space = residuals.model.spaces[fragment]
    stored, parities = {}, {}
    for sector, count in sorted(counts.items()):
        if space.stored_as(sector) == sector:
            block = residuals.random.standard_normal((*sector_shape(space.orbitals, sector), count)) / np.sqrt(count)
            if space.mirrored and sector[0] == sector[1]:
                parities[sector] = np.resize([1.0, -1.0], count)
                block = (block + parities[sector] * block.transpose(1, 0, 2)) / np.sqrt(2)
            stored[sector] = _outside(residuals, fragment, sector, block * _scale(residuals, fragment, sector))
    return Space(space.orbitals, stored, parities if space.mirrored else None)


def _scale(residuals: Residuals, fragment: int, sector: Sector) -> Array:
    """One side's share of the energy denominator of a pair, which does not factorize exactly."""
    diagonal = residuals.model.mean_field.diagonal(fragment, sector)
    gap = residuals.floors[fragment][sector] - residuals.energies.mean()
    return ((diagonal - diagonal.min() + SMALLEST_GAP + max(gap, 0.0)) ** -0.5)[:, :, None]


def _outside(residuals: Residuals, fragment: int, sector: Sector, block: Array) -> Array:
    block, space = np.ascontiguousarray(block), residuals.model.spaces[fragment]
    if sector in space.stored:
        project_out(columns(space.stored[sector]), columns(block))
    return block
