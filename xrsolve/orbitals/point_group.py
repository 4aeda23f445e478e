"""The Abelian point group of a system of fragments, in any orientation and with rounded coordinates.

An operation is a number whose bits say which of the group's three axes it reverses, so a product is an exclusive or.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, permutations, product
from typing import Any

import numpy as np
from pyscf.symm.param import CHARACTER_TABLE, OPERATOR_TABLE

from xrsolve.numerics.arrays import Array

NEAR = 4e-3  # bohr; allows for three decimals in ångström. No atom is moved: see `calculation.symmetry`.
OPERATIONS = {"E": 0, "sx": 1, "sy": 2, "sz": 4, "C2z": 3, "C2y": 5, "C2x": 6, "i": 7}
GROUPS = {name: tuple(OPERATIONS[own] for own in listed) for name, listed in OPERATOR_TABLE.items()}


@dataclass(frozen=True)
class PointGroup:
    """`axes` are rows. Each operation takes atom k to atoms[operation][k], and likewise `fragments`."""

    axes: Array
    centres: Array  # of the fragments, from that of all atoms; where the atoms lie on a line, their own positions
    atoms: dict[int, Array]
    fragments: dict[int, tuple[int, ...]]

    @property
    def name(self) -> str:
        return group_name(self.atoms)

    def matrix(self, operation: int) -> Array:
        return _matrix(self.axes, operation)

    def in_place(self, operation: int) -> bool:
        return self.fragments[operation] == self.fragments[0]

    def subgroup(self, operations: Collection[int]) -> "PointGroup":
        return PointGroup(
            self.axes, self.centres, {k: self.atoms[k] for k in operations}, {k: self.fragments[k] for k in operations}
        )

    @cached_property
    def standard(self) -> tuple[Array, dict[int, int]]:
        """The axes in the order that labels refer to, and what each operation is called over those.

        z is the unique axis or, in D2 and D2h, the one along which the fragments' `centres` lie. x is nearest to the
        deck's x, and where that leaves a choice, y and z are nearest to the deck's too.
        """
        choices = []
        for order in permutations(range(3)):
            renamed = {own: sum((own >> old & 1) << new for new, old in enumerate(order)) for own in self.atoms}
            if set(renamed.values()) == set(GROUPS[self.name]):
                axes = self.axes[list(order)]
                axes = axes * np.sign(axes[range(3), np.argmax(np.abs(axes).round(6), axis=1)])[:, None] + 0.0
                rank = round(float(np.linalg.norm(self.centres @ axes[2])), 2), round(abs(axes[0, 0]), 6), axes.trace()
                choices.append((rank, axes, renamed))
        return max(choices, key=lambda choice: choice[0])[1:]

    def described(self, used: Iterable[int]) -> dict[str, Any]:
        return {"group": self.name, "used": group_name(used), "axes": self.standard[0].round(9).tolist()}

    def label(self, characters: dict[int, int]) -> str:
        """Mulliken's name of the irrep with these characters under some generators."""
        columns = {1 + GROUPS[self.name].index(self.standard[1][k]): own for k, own in characters.items()}
        return str(next(row[0] for row in CHARACTER_TABLE[self.name] if all(row[k] == columns[k] for k in columns)))


def group_name(operations: Iterable[int]) -> str:
    """Whichever way the axes are ordered."""
    kinds = sorted(own.bit_count() for own in operations)
    return next(name for name, own in GROUPS.items() if sorted(each.bit_count() for each in own) == kinds)


def generators(operations: Iterable[int]) -> list[int]:
    found, span = [], {0}
    for operation in sorted(operations):
        if operation not in span:
            found.append(operation)
            span |= {own ^ operation for own in span}
    return found


def subgroups(operations: Iterable[int]) -> list[frozenset[int]]:
    """Those made of these operations alone, the largest first."""
    given = set(operations)
    return [own for own in _all_subgroups() if own <= given]


def point_group(
    positions: Array, kinds: Array, owners: Array, holds: Callable[[Array, Array], bool] = lambda *_: True
) -> PointGroup:
    """The largest group whose operations take each atom to one of its kind, and whole fragments to fragments.

    Operations that leave every fragment in place count first. `holds(matrix, atoms)` may turn an operation down.
    """
    points = positions - positions.mean(axis=0)
    centres = np.array([points[owners == m].mean(axis=0) for m in range(owners[-1] + 1)])
    if _line_through(points) is not None:  # a linear molecule lies along z, as a row of fragments does
        centres = points
    unlike = 1e9 * (kinds[:, None] != kinds)

    def matched(matrix: Array) -> tuple[Array, float]:
        distances = np.linalg.norm((points @ matrix)[:, None] - points, axis=2) + unlike
        return distances.argmin(axis=1), distances.min(axis=1).max()

    best: tuple[tuple[int, int, float], PointGroup] | None = None
    for axes in _frames(points, matched):
        atoms, fragments, misses = {}, {}, {}
        for operation in range(8):
            images, misses[operation] = matched(_matrix(axes, operation))
            moves = sorted(set(zip(owners.tolist(), owners[images].tolist())))
            if misses[operation] < NEAR and len(moves) == owners[-1] + 1 and holds(_matrix(axes, operation), images):
                atoms[operation], fragments[operation] = images, tuple(image for _, image in moves)
        for own in subgroups(atoms):
            in_place = sum(fragments[operation] == fragments[0] for operation in own)
            rank = in_place, len(own), -round(max(misses[operation] for operation in own), 9)
            if best is None or rank > best[0]:
                best = rank, PointGroup(axes, centres, atoms, fragments).subgroup(sorted(own))
    assert best is not None
    return best[1]


def _matrix(axes: Array, operation: int) -> Array:
    return axes.T @ (axes * (1 - 2 * (operation >> np.arange(3) & 1))[:, None])


@cache
def _all_subgroups() -> list[frozenset[int]]:
    spans = {frozenset({0, a, b, a ^ b, c, a ^ c, b ^ c, a ^ b ^ c}) for a, b, c in product(range(8), repeat=3)}
    return sorted(spans, key=lambda own: (-len(own), sorted(own)))


def _frames(points: Array, matched: Callable[[Array], tuple[Array, float]]) -> Iterator[Array]:
    """Every set of axes that is worth a try. Where the atoms leave a choice, they lie near the deck's."""
    yield np.eye(3)
    axes = _symmetry_axes(points, matched)
    pairs = [(one, other) for one, other in combinations(axes, 2) if abs(one @ other) < 0.01]
    for one, other in pairs + [(own, np.eye(3)[np.argmin(np.abs(own).round(6))]) for own in axes]:
        other = other - (other @ one) * one
        other /= np.linalg.norm(other)
        yield np.array([other, np.cross(one, other), one])


def _line_through(points: Array) -> Array | None:
    """The direction of the line through the origin on which all points lie, or None if there is no such line."""
    line = np.linalg.eigh(points.T @ points)[1][:, -1]
    return line if np.linalg.norm(np.cross(points, line), axis=1).max() < NEAR / 2 else None


def _symmetry_axes(points: Array, matched: Callable[[Array], tuple[Array, float]]) -> list[Array]:
    """The twofold axes and the normals of mirrors. Each follows from where it takes one of two outlying atoms."""
    if (line := _line_through(points)) is not None:
        return [line]
    radii = np.linalg.norm(points, axis=1)
    first = points[np.argmax(radii)]
    second = points[np.argmax(np.linalg.norm(np.cross(points, first), axis=1))]
    guesses, found = [np.cross(first, second)], list[Array]()
    for own in (first, second):
        partners = points[np.abs(radii - np.linalg.norm(own)) < NEAR]
        guesses += [*(own + partners), *(own - partners)]
    for guess, sign in product(
        (own / length for own in guesses if (length := np.linalg.norm(own)) > 10 * NEAR), (1, -1)
    ):
        if all(abs(guess @ own) < 0.999 for own in found):
            paired = points.T @ points[matched(sign * (2 * np.outer(guess, guess) - np.eye(3)))[0]]
            axis = np.linalg.eigh(sign * (paired + paired.T))[1][:, -1]  # the best fit to those pairs
            if matched(sign * (2 * np.outer(axis, axis) - np.eye(3)))[1] < NEAR:
                found.append(axis)
    return found
