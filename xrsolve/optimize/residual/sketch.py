"""The part of a pair's residual that lies outside both spaces, by a randomized SVD.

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
from xrsolve.optimize.residual.projections import PROBES, SMALLEST_GAP, Directions, Residuals


def pair_directions(residuals: Residuals, shortest: float) -> list[Directions]:
    """Both fragments' gradients and singular vectors, which share each pass over the states."""
    first, second = residuals.model.spaces
    partners = {sector: residuals.partner(sector) for sector in residuals.sectors[0]}
    partners = {sector: partner for sector, partner in partners.items() if partner in residuals.sectors[1]}
    counts = {sector: PROBES + 2 * (first.counts.get(first.stored_as(sector), 0) // 8) for sector in partners}
    probes = _probes(residuals, {partners[sector]: count for sector, count in counts.items()})
    directions, sketches = residuals.project(0, probes)
    most = {sector: 2 * count for sector, count in counts.items()}
    leading = Space.empty(first.orbitals, first.mirrored).extended(_sketched(residuals, sketches), shortest, most)
    del sketches
    tests = {
        sector: _outside(residuals, 0, sector, own * _scale(residuals, 0, sector))
        for sector, own in leading.stored.items()
    }
    of_partner, sketches = residuals.project(1, Space(first.orbitals, tests, leading.parities))
    for sector in sketches[0]:
        amplitudes = [own[sector] * _scale(residuals, 1, sector) for own in sketches]
        of_partner.setdefault(sector, []).extend(amplitudes)
        values, vectors = np.linalg.eigh(sum(tall_overlap(columns(own), columns(own)) for own in amplitudes))
        stored = first.stored_as(residuals.partner(sector))
        weighted = combined(leading.stored[stored], vectors * np.sqrt(np.maximum(values, 0.0)))
        directions.setdefault(stored, []).append(weighted)
    return [directions, of_partner]


def _sketched(residuals: Residuals, sketches: list[BySector]) -> Iterator[tuple[Sector, Array]]:
    """The first fragment's amplitudes from r times the probes, whose size also tells the energy missing there."""
    for sector in sketches[0]:
        residuals.missing += residuals.copies(0, sector) * np.array([np.sum(own[sector] ** 2) for own in sketches])
        yield sector, np.concatenate([own[sector] for own in sketches], axis=2) * _scale(residuals, 0, sector)


def _probes(residuals: Residuals, counts: dict[Sector, int]) -> Space:
    """Scaled random vectors outside the second fragment's space, whose covariance is 1 before scaling."""
    space = residuals.model.spaces[1]
    stored, parities = {}, {}
    for sector, count in sorted(counts.items()):
        if space.stored_as(sector) == sector:
            block = residuals.random.standard_normal((*sector_shape(space.orbitals, sector), count)) / np.sqrt(count)
            if space.mirrored and sector[0] == sector[1]:
                parities[sector] = np.resize([1.0, -1.0], count)
                block = (block + parities[sector] * block.transpose(1, 0, 2)) / np.sqrt(2)
            stored[sector] = _outside(residuals, 1, sector, block * _scale(residuals, 1, sector))
    return Space(space.orbitals, stored, parities if space.mirrored else None)


def _scale(residuals: Residuals, fragment: int, sector: Sector) -> Array:
    """One side's share of the energy denominator of a pair, which does not factorize exactly."""
    mean_field, partner = residuals.model.mean_field, residuals.partner(sector)
    diagonal = mean_field.diagonal(fragment, sector)
    floor = diagonal.min() + mean_field.diagonal(1 - fragment, partner).min()
    gap = (
        floor + mean_field.block_shift((partner, sector) if fragment else (sector, partner)) - residuals.energies.mean()
    )
    return ((diagonal - diagonal.min() + SMALLEST_GAP + max(gap, 0.0)) ** -0.5)[:, :, None]


def _outside(residuals: Residuals, fragment: int, sector: Sector, block: Array) -> Array:
    block, space = np.ascontiguousarray(block), residuals.model.spaces[fragment]
    if sector in space.stored:
        project_out(columns(space.stored[sector]), columns(block))
    return block
