"""Which atoms are near each other, which of them are bonded, and the molecules that the bonds make.

Two atoms are bonded if their distance is at most a fixed multiple of the sum of their covalent radii.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

from xrsolve.deck.elements import covalent_radius
from xrsolve.deck.placement import Position

MOST_ATOMS = 100_000  # in a deck; the limit bounds the time and memory that reading one can take

# The longest bonds, in units of the sum of two covalent radii. A smaller factor would break long bonds, and a larger
# one would join molecules that only touch.
BONDED = 1.2
BONDED_IN_ELEMENT = {"H": 1.3, "F": 1.3}  # H2 and F2 are a fifth longer than their radii make them
STRAY_HYDROGEN = 1.5  # X-rays place hydrogen poorly, and published C-H bonds reach 1.3 Å

AtomPair = tuple[int, int, float]  # two atoms and their distance


def close_atoms(
    positions: Sequence[Sequence[Position]], reach: float
) -> Iterator[tuple[tuple[int, int], tuple[int, int], float]]:
    """Each pair of atoms within `reach`, as (fragment, atom), a later (fragment, atom), and their distance.

    `positions` is by fragment and atom. Atoms are sorted into cubes of side `reach`, so the time is linear in them.
    """
    cells: dict[tuple[int, ...], list[tuple[int, int]]] = defaultdict(list)
    for n, atoms in enumerate(positions):
        for j, position in enumerate(atoms):
            cell = tuple(math.floor(x / reach) for x in position)
            for near in product(*((index - 1, index, index + 1) for index in cell)):
                for m, i in cells.get(near, ()):
                    if (distance := math.dist(position, positions[m][i])) <= reach:
                        yield (m, i), (n, j), distance
            cells[cell].append((n, j))


def connected_parts(count: int, links: Iterable[Sequence]) -> list[list[int]]:
    """The connected components of a graph on the items 0 to count - 1, in the order of their first items.

    Each link starts with the two items that it joins, as an `AtomPair` does.
    """
    part_of = [[k] for k in range(count)]
    for first, second, *_ in links:
        if part_of[first] is not part_of[second]:
            smaller, larger = sorted((part_of[first], part_of[second]), key=len)
            larger += smaller
            for k in smaller:
                part_of[k] = larger
    return [sorted(part) for part in {id(part): part for part in part_of}.values()]


def close_pairs(positions: Sequence[Position], reach: float) -> list[AtomPair]:
    """Each pair of atoms that are within `reach` of each other, once."""
    return [(i, j, distance) for (_, i), (_, j), distance in close_atoms([positions], reach)]


def longest_bond(symbols: Iterable[str]) -> float:
    """The distance in ångström beyond which no two atoms of these elements are bonded."""
    to_stray_hydrogen = STRAY_HYDROGEN * (covalent_radius("B") + covalent_radius("H"))  # H2 and F2 are shorter
    return max(2 * BONDED * max(map(covalent_radius, set(symbols))), to_stray_hydrogen)


def is_bond(first: str, second: str, distance: float) -> bool:
    """Whether atoms of two elements are bonded at this distance, in ångström."""
    factor = BONDED_IN_ELEMENT.get(first, BONDED) if first == second else BONDED
    return distance <= factor * (covalent_radius(first) + covalent_radius(second))


def bonds_among(symbols: Sequence[str], pairs: Sequence[AtomPair]) -> list[int]:
    """The indices of the `pairs` that are bonds. A hydrogen without any joins the nearest B, C, N or O in reach."""
    bonds = [k for k, (i, j, distance) in enumerate(pairs) if is_bond(symbols[i], symbols[j], distance)]
    bonded = {atom for k in bonds for atom in pairs[k][:2]}
    strays = {atom for atom, symbol in enumerate(symbols) if symbol == "H"} - bonded
    near_strays = [k for k, (i, j, _) in enumerate(pairs) if i in strays or j in strays]
    for k in sorted(near_strays, key=lambda k: pairs[k][2]):
        hydrogen, heavy = sorted(pairs[k][:2], key=lambda atom: symbols[atom] != "H")
        reach = STRAY_HYDROGEN * (covalent_radius("H") + covalent_radius(symbols[heavy]))
        if hydrogen in strays and symbols[heavy] in ("B", "C", "N", "O") and pairs[k][2] <= reach:
            strays.remove(hydrogen)
            bonds.append(k)
    return bonds


def bonds_of(symbols: Sequence[str], positions: Sequence[Position]) -> list[AtomPair]:
    """The bonds between atoms whose positions are in ångström."""
    pairs = close_pairs(positions, longest_bond(symbols))
    return [pairs[k] for k in bonds_among(symbols, pairs)]


def neighbour_lists(count: int, links: Iterable[Sequence]) -> list[list[int]]:
    """The neighbours of each of the items 0 to count - 1. Each link starts with the two items that it joins."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for first, second, *_ in links:
        neighbours[first].append(second)
        neighbours[second].append(first)
    return neighbours
