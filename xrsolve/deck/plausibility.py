"""Signs that a fragment's atoms are not those of a real molecule. Lengths are in ångström, and atoms count from 0."""

import math
from collections.abc import Sequence
from itertools import combinations

from xrsolve.deck.connectivity import close_pairs, connected_parts
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.placement import Position

WIDEST_GAP = 6.0  # beyond any bond, however stretched; a smaller gap may be a point of a dissociation curve
# Below these lengths two atoms clash. They are well under the shortest real bonds, so that a scan may compress one.
SHORTEST_BOND = (0.95, 0.7, 0.4)  # between atoms of which none, one or both are hydrogen
SHORTEST_TO_HEAVY = (1.4, 1.15)  # from an element beyond argon to any other, and to hydrogen
GEMINAL = 1.1  # between two hydrogens on one atom, which are really 1.5 or more apart
# Below these lengths two atoms count as bonded. They lie between the longest bonds and the nearest second neighbours.
LONGEST_TO_HYDROGEN = 1.45  # generous, since X-rays place hydrogen poorly
LONGEST_UP_TO_NEON = 1.75
LONGEST_BOND = 2.2
# A carbon lacks hydrogens unless the bonds that it has are those of a multiple bond:
MULTIPLE_BOND = 1.3  # with one bond, shorter than this, as in CO or C2
STRAIGHT = 150.0  # degrees; with two, at a wider angle than this
PYRAMIDAL = 340.0  # degrees; with three, with a larger sum of angles; a saturated carbon has 328, and one of C60 348
FLAT = 1e-3  # the extent along an axis below which all atoms share that coordinate, as in a drawing
SAME_LENGTH = 1.03  # the ratio within which a drawing's bonds are equal; a real C-C is over 1.1 times a C-H
MOST_LISTED = 6  # atoms in one warning

Pair = tuple[int, int, float]  # two atoms and their distance


def geometry_doubts(symbols: Sequence[str], positions: Sequence[Position]) -> list[str]:
    """What is implausible about a fragment's atoms, as phrases that follow the fragment's name in a warning."""
    if len(symbols) < 2:
        return []
    pairs = close_pairs(positions, LONGEST_BOND)
    bonded = _neighbours(symbols, pairs)
    if _is_drawing(symbols, positions, pairs, bonded):
        return ["is flat, with the bond lengths or angles of a 2D drawing; give it a real 3D geometry"]
    doubts = _gap(symbols, positions), _clash(symbols, pairs, bonded), _missing_hydrogens(symbols, positions, bonded)
    return [doubt for doubt in doubts if doubt]


def _neighbours(symbols: Sequence[str], pairs: list[Pair]) -> list[list[int]]:
    """For each atom, the atoms that are bonded to it. Two hydrogens never count as bonded."""
    bonded: list[list[int]] = [[] for _ in symbols]
    for i, j, length in pairs:
        lighter, heavier = sorted(NUCLEAR_CHARGES[symbols[k]] for k in (i, j))
        if lighter == 1:
            longest = LONGEST_TO_HYDROGEN
        else:
            longest = LONGEST_UP_TO_NEON if heavier <= NUCLEAR_CHARGES["Ne"] else LONGEST_BOND
        if heavier > 1 and length < longest:
            bonded[i].append(j)
            bonded[j].append(i)
    return bonded


def _gap(symbols: Sequence[str], positions: Sequence[Position]) -> str | None:
    """The doubt about a fragment that falls into distant parts, naming an atom of the smallest."""
    parts = connected_parts(len(positions), close_pairs(positions, WIDEST_GAP))
    if len(parts) == 1:
        return None
    smallest = min(reversed(parts), key=len)
    stray = smallest[0]
    gap = min(math.dist(positions[stray], positions[k]) for part in parts if part is not smallest for k in part)
    return (
        f"is not one molecule: its {symbols[stray]} (atom {stray}) is {gap:.6g} Å from the rest; is a decimal point "
        "missing?"
    )


def _clash(symbols: Sequence[str], pairs: list[Pair], bonded: list[list[int]]) -> str | None:
    """The doubt about the closest two atoms that are closer than any bond between them could be."""
    for i, j, length in sorted(pairs, key=lambda pair: pair[2]):
        hydrogens = [symbols[i], symbols[j]].count("H")
        geminal = hydrogens == 2 and any(symbols[k] in ("C", "N", "O") for k in set(bonded[i]) & set(bonded[j]))
        beyond_argon = max(NUCLEAR_CHARGES[symbols[k]] for k in (i, j)) > NUCLEAR_CHARGES["Ar"]
        if length < (GEMINAL if geminal else SHORTEST_BOND[hydrogens]):
            question = "are they two sites of one disordered atom, or is this a 2D drawing?"
        elif beyond_argon and length < SHORTEST_TO_HEAVY[hydrogens]:
            question = "has a label such as CA or HG been taken for the wrong element?"
        else:
            continue
        return (
            f"has its {symbols[i]} (atom {i}) and {symbols[j]} (atom {j}) only {length:.2f} Å apart, far closer "
            f"than any bond allows; {question}"
        )
    return None


def _missing_hydrogens(symbols: Sequence[str], positions: Sequence[Position], bonded: list[list[int]]) -> str | None:
    """The doubt about carbons with too few bonds for their geometry.

    One such carbon is taken for a radical or a carbene, unless the fragment has five atoms or more and no hydrogen.
    """

    def is_bare(carbon: int) -> bool:
        neighbours = bonded[carbon]
        if len(neighbours) == 1:
            return math.dist(positions[carbon], positions[neighbours[0]]) > MULTIPLE_BOND
        if len(neighbours) not in (2, 3):
            return False
        return sum(_angles(positions, carbon, neighbours)) < (STRAIGHT if len(neighbours) == 2 else PYRAMIDAL)

    bare = [k for k, symbol in enumerate(symbols) if symbol == "C" and is_bare(k)]
    tolerated = 0 if "H" not in symbols and len(symbols) > 4 else 1
    if len(symbols) < 3 or len(bare) <= tolerated:
        return None
    listed = ", ".join(map(str, bare[:MOST_LISTED])) + (", ..." if len(bare) > MOST_LISTED else "")
    return f"has carbons with too few bonds (atoms {listed}), so hydrogens seem to be missing; add them"


def _is_drawing(
    symbols: Sequence[str], positions: Sequence[Position], pairs: list[Pair], bonded: list[list[int]]
) -> bool:
    """Whether the atoms are a 2D drawing.

    That lies in a plane of the axes, and has C-H bonds as long as its other bonds, or a flat carbon with four bonds.
    """
    thickness = min(max(column) - min(column) for column in zip(*positions))
    if len(symbols) < 5 or not pairs or thickness > FLAT:
        return False
    shortest = min(length for *_, length in pairs)
    shortest_kinds = {
        "".join(sorted((symbols[i], symbols[j]))) for i, j, length in pairs if length < SAME_LENGTH * shortest
    }
    equal_bonds = "CH" in shortest_kinds and bool(shortest_kinds & {"CC", "CN", "CO"})
    return equal_bonds or any(symbol == "C" and len(neighbours) == 4 for symbol, neighbours in zip(symbols, bonded))


def _angles(positions: Sequence[Position], middle: int, ends: list[int]) -> list[float]:
    """The angles in degrees between each two bonds from the atom `middle` to the atoms `ends`."""
    angles = []
    for first, second in combinations(ends, 2):
        a, b = (math.dist(positions[middle], positions[k]) for k in (first, second))
        cosine = (a**2 + b**2 - math.dist(positions[first], positions[second]) ** 2) / max(2 * a * b, 1e-12)
        angles.append(math.degrees(math.acos(max(-1.0, min(1.0, cosine)))))
    return angles
