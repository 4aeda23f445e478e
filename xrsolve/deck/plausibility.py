"""Signs that a fragment's atoms are not those of a real molecule. Lengths are in ångström, and atoms count from 0."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

from xrsolve.deck.connectivity import close_pairs, connected_parts
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.placement import Position

WIDEST_GAP = 6.0  # beyond any bond, however stretched
SHORTEST_BOND = (0.95, 0.7, 0.4)  # between atoms of which none, one or both are hydrogen
SHORTEST_TO_HEAVY = (1.4, 1.15)  # from an element beyond argon to any other, and to hydrogen
LONGEST_TO_HYDROGEN = 1.45  # X-rays place hydrogen poorly
GEMINAL = 1.1  # two hydrogens on one atom are 1.5 or more apart
MULTIPLE_BOND = 1.3  # a carbon may end a chain with a bond shorter than this, as in CO or C2
STRAIGHT = 150.0  # degrees
PYRAMIDAL = 340.0  # degrees, in the sum of three angles; a saturated carbon has 328, and one of C60 has 348


def geometry_doubts(symbols: Sequence[str], positions: Sequence[Position]) -> list[str]:
    """Each is what follows the fragment's name in a warning."""
    if len(symbols) < 2:
        return []
    pairs = close_pairs(positions, 2.2)
    bonded: list[list[int]] = [[] for _ in symbols]
    for i, j, length in pairs:
        lighter, heavier = sorted(NUCLEAR_CHARGES[symbols[k]] for k in (i, j))
        if heavier > 1 and length < (LONGEST_TO_HYDROGEN if lighter == 1 else 1.75 if heavier <= 10 else 2.2):
            bonded[i].append(j)
            bonded[j].append(i)
    if _is_drawing(symbols, positions, pairs, bonded):
        return ["is flat, with the bond lengths or angles of a 2D drawing; give it a real 3D geometry"]
    found = *_gaps(symbols, positions), next(_clashes(symbols, pairs, bonded), None)
    return list(filter(None, [*found, _missing_hydrogens(symbols, positions, bonded)]))


def _gaps(symbols: Sequence[str], positions: Sequence[Position]) -> Iterator[str]:
    if len(parts := connected_parts(len(positions), close_pairs(positions, WIDEST_GAP))) > 1:
        stray = min(reversed(parts), key=len)
        gap = min(math.dist(positions[stray[0]], positions[k]) for part in parts if part is not stray for k in part)
        yield (
            f"is not one molecule: its {symbols[stray[0]]} (atom {stray[0]}) is {gap:.6g} Å from the rest; is a "
            "decimal point missing?"
        )


def _clashes(symbols: Sequence[str], pairs: list[tuple[int, int, float]], bonded: list[list[int]]) -> Iterator[str]:
    for i, j, length in sorted(pairs, key=lambda pair: pair[2]):
        hydrogens = [symbols[i], symbols[j]].count("H")
        geminal = hydrogens == 2 and any(symbols[k] in ("C", "N", "O") for k in set(bonded[i]) & set(bonded[j]))
        if length < (GEMINAL if geminal else SHORTEST_BOND[hydrogens]):
            yield (
                f"has its {symbols[i]} (atom {i}) and {symbols[j]} (atom {j}) only {length:.2f} Å apart, far closer "
                "than any bond allows; are they two sites of one disordered atom, or is this a 2D drawing?"
            )
        elif max(NUCLEAR_CHARGES[symbols[k]] for k in (i, j)) > 18 and length < SHORTEST_TO_HEAVY[hydrogens]:
            yield (
                f"has its {symbols[i]} (atom {i}) and {symbols[j]} (atom {j}) only {length:.2f} Å apart, far closer "
                "than any bond allows; has a label such as CA or HG been taken for the wrong element?"
            )


def _missing_hydrogens(symbols: Sequence[str], positions: Sequence[Position], bonded: list[list[int]]) -> str | None:
    """One bare carbon beside hydrogens is taken for a radical or a carbene."""

    def is_bare(k: int) -> bool:
        angles = _angles(positions, k, bonded[k])
        if len(bonded[k]) == 1:
            return math.dist(positions[k], positions[bonded[k][0]]) > MULTIPLE_BOND
        return len(bonded[k]) in (2, 3) and sum(angles) < (STRAIGHT if len(bonded[k]) == 2 else PYRAMIDAL)

    bare = [k for k, symbol in enumerate(symbols) if symbol == "C" and is_bare(k)]
    if len(symbols) < 3 or len(bare) < (1 if "H" not in symbols and len(symbols) > 4 else 2):
        return None
    listed = ", ".join(map(str, bare[:6])) + ", ..." * (len(bare) > 6)
    return f"has carbons with too few bonds (atoms {listed}), so hydrogens seem to be missing; add them"


def _is_drawing(
    symbols: Sequence[str], positions: Sequence[Position], pairs: list[tuple[int, int, float]], bonded: list[list[int]]
) -> bool:
    """Whether it lies in a plane of the axes, and its C-H bonds are as long as its others or a carbon has four."""
    if len(symbols) < 5 or not pairs or min(max(column) - min(column) for column in zip(*positions)) > 1e-3:
        return False
    shortest = min(length for *_, length in pairs)
    kinds = {"".join(sorted((symbols[i], symbols[j]))) for i, j, length in pairs if length < 1.03 * shortest}
    equal = "CH" in kinds and bool(kinds & {"CC", "CN", "CO"})
    return equal or any(symbol == "C" and len(others) == 4 for symbol, others in zip(symbols, bonded))


def _angles(positions: Sequence[Position], middle: int, ends: list[int]) -> list[float]:
    """In degrees, between each two of the bonds."""
    angles = []
    for first, second in combinations(ends, 2):
        a, b = (math.dist(positions[middle], positions[k]) for k in (first, second))
        cosine = (a**2 + b**2 - math.dist(positions[first], positions[second]) ** 2) / max(2 * a * b, 1e-12)
        angles.append(math.degrees(math.acos(max(-1.0, min(1.0, cosine)))))
    return angles
