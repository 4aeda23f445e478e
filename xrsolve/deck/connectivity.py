"""Which atoms are near each other, and the molecules that they make."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

from xrsolve.deck.placement import Position

MOST_ATOMS = 100_000
BONDED = 1.2  # times the sum of two covalent radii


def close_atoms(
    positions: Sequence[Sequence[Position]], reach: float
) -> Iterator[tuple[tuple[int, int], tuple[int, int], float]]:
    """Each (fragment, atom) and a later one within `reach`, with their distance; by cells, so in linear time."""
    cells: dict[tuple[int, ...], list[tuple[int, int]]] = defaultdict(list)
    for n, atoms in enumerate(positions):
        for j, position in enumerate(atoms):
            cell = tuple(math.floor(x / reach) for x in position)
            for near in product(*((index - 1, index, index + 1) for index in cell)):
                for m, i in cells.get(near, ()):
                    if (distance := math.dist(position, positions[m][i])) <= reach:
                        yield (m, i), (n, j), distance
            cells[cell].append((n, j))


def connected_parts(positions: Sequence[Position], radii: Sequence[float]) -> list[list[int]]:
    """The sets of atoms that are joined by overlapping spheres, in the order of their first atoms."""
    part = [[k] for k in range(len(positions))]
    for (_, i), (_, j), distance in close_atoms([positions], 2 * max(radii)):
        if part[i] is not part[j] and distance <= radii[i] + radii[j]:
            smaller, larger = sorted((part[i], part[j]), key=len)
            larger += smaller
            for k in smaller:
                part[k] = larger
    return [sorted(own) for own in {id(own): own for own in part}.values()]
