"""The Abelian point group of a system of fragments, in any orientation and with rounded coordinates.

Such a group is D2h or one of its subgroups, so each operation reverses some of three perpendicular axes. An operation
is a number from 0 to 7 whose bits say which: one bit makes a mirror, two a twofold rotation, and three the inversion.
The product of two operations is then their exclusive or.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, permutations, product
from typing import Any

import numpy as np
from pyscf.symm.param import CHARACTER_TABLE, OPERATOR_TABLE

from xrsolve.numerics.arrays import Array

# How far an atom's image may miss its partner, in bohr. This allows for coordinates with three decimals in ångström. No
# atom is moved: `calculation/systems/symmetry.py` judges whether the solver can afford to rely on an inexact operation.
NEAR = 4e-3
OPERATIONS = {"E": 0, "sx": 1, "sy": 2, "sz": 4, "C2z": 3, "C2y": 5, "C2x": 6, "i": 7}  # by PySCF's names
# The operations of each group, in the order of the columns of PySCF's character tables.
GROUPS = {group: tuple(OPERATIONS[name] for name in names) for group, names in OPERATOR_TABLE.items()}

# From an operation's matrix to the atom nearest to each atom's image, and the largest distance between those two.
Matcher = Callable[[Array], tuple[Array, float]]


@dataclass(frozen=True)
class PointGroup:
    """An Abelian point group in a system's own orientation, and what its operations do to atoms and fragments."""

    axes: Array  # three unit vectors, as rows
    centres: Array  # [fragment, axis] in bohr from the mean of all atoms; if those lie on a line, [atom, axis] instead
    atoms: dict[int, Array]  # an operation takes atom k to atoms[operation][k]
    fragments: dict[int, tuple[int, ...]]  # and fragment m to fragments[operation][m]

    @property
    def name(self) -> str:
        """The group's Schoenflies symbol, such as C2v."""
        return group_name(self.atoms)

    def matrix(self, operation: int) -> Array:
        """The 3 x 3 matrix of an operation in the deck's Cartesian axes."""
        return _matrix(self.axes, operation)

    def in_place(self, operation: int) -> bool:
        """Whether an operation takes every fragment into itself."""
        return self.fragments[operation] == self.fragments[0]

    def subgroup(self, operations: Collection[int]) -> "PointGroup":
        """The group of only these operations, over the same axes."""
        return PointGroup(
            self.axes, self.centres, {k: self.atoms[k] for k in operations}, {k: self.fragments[k] for k in operations}
        )

    @cached_property
    def standard(self) -> tuple[Array, dict[int, int]]:
        """The axes in the order that the irreps' labels refer to, and the number of each operation over those axes.

        z is the unique axis or, in D2 and D2h, the one along which the fragments' `centres` lie. x is nearest to the
        deck's x, and where that leaves a choice, y and z are nearest to the deck's too.
        """
        choices = []
        for order in permutations(range(3)):
            renumbered = {operation: _with_axes_in_order(operation, order) for operation in self.atoms}
            if set(renumbered.values()) != set(GROUPS[self.name]):
                continue
            axes = self.axes[list(order)]
            largest_components = axes[range(3), np.argmax(np.abs(axes).round(6), axis=1)]
            axes = axes * np.sign(largest_components)[:, None] + 0.0
            spread_along_z = round(float(np.linalg.norm(self.centres @ axes[2])), 2)
            rank = spread_along_z, round(abs(axes[0, 0]), 6), axes.trace()
            choices.append((rank, axes, renumbered))
        _, axes, renumbered = max(choices, key=lambda choice: choice[0])
        return axes, renumbered

    def described(self, used: Iterable[int]) -> dict[str, Any]:
        """The `symmetry` field of a result: this group, the subgroup of the `used` operations, and the axes."""
        axes, _ = self.standard
        return {"group": self.name, "used": group_name(used), "axes": axes.round(9).tolist()}

    def label(self, characters: dict[int, int]) -> str:
        """Mulliken's name of the irrep that has these characters, 1 or -1, under the group's generators."""
        _, renumbered = self.standard
        by_column = {  # a row of the table starts with the irrep's name
            1 + GROUPS[self.name].index(renumbered[operation]): character for operation, character in characters.items()
        }
        return str(next(row[0] for row in CHARACTER_TABLE[self.name] if all(row[k] == by_column[k] for k in by_column)))


def group_name(operations: Iterable[int]) -> str:
    """The Schoenflies symbol of the group of these operations, in whichever order its axes are."""

    def reversed_axes(group: Iterable[int]) -> list[int]:
        return sorted(operation.bit_count() for operation in group)

    counts = reversed_axes(operations)
    return next(name for name, group in GROUPS.items() if reversed_axes(group) == counts)


def generators(operations: Iterable[int]) -> list[int]:
    """A smallest set of these operations of which all the others are products."""
    independent = []
    products = {0}
    for operation in sorted(operations):
        if operation not in products:
            independent.append(operation)
            products |= {earlier ^ operation for earlier in products}
    return independent


def subgroups(operations: Iterable[int]) -> list[frozenset[int]]:
    """The subgroups of D2h that consist of these operations alone, the largest first."""
    allowed = set(operations)
    return [group for group in _all_subgroups() if group <= allowed]


def point_group(
    positions: Array, kinds: Array, owners: Array, holds: Callable[[Array, Array], bool] = lambda *_: True
) -> PointGroup:
    """The best Abelian group whose operations take each atom to one of its kind, and whole fragments to fragments.

    Atom k is at positions[k], in bohr, has the kind kinds[k], and belongs to fragment owners[k], which must ascend.
    An operation with the 3 x 3 `matrix`, which takes atom k to images[k], counts only if `holds(matrix, images)`.
    The best group has the most operations that leave every fragment in place, then the most operations, and then the
    smallest distance by which an atom's image misses its partner.
    """
    points = positions - positions.mean(axis=0)
    fragment_count = owners[-1] + 1
    if _line_through(points) is not None:  # a linear molecule lies along z, as a row of fragments does
        centres = points
    else:
        centres = np.array([points[owners == m].mean(axis=0) for m in range(fragment_count)])
    penalties = 1e9 * (kinds[:, None] != kinds)

    def matched(matrix: Array) -> tuple[Array, float]:
        distances = np.linalg.norm((points @ matrix)[:, None] - points, axis=2) + penalties
        return distances.argmin(axis=1), distances.min(axis=1).max()

    candidates = []
    for axes in _frames(points, matched):
        atoms, fragments, misses = {}, {}, {}
        for operation in range(8):
            matrix = _matrix(axes, operation)
            images, misses[operation] = matched(matrix)
            moves = sorted(set(zip(owners.tolist(), owners[images].tolist())))  # (fragment, fragment of an image)
            if misses[operation] < NEAR and len(moves) == fragment_count and holds(matrix, images):
                atoms[operation] = images
                fragments[operation] = tuple(image for _, image in moves)
        for group in subgroups(atoms):
            in_place = sum(fragments[operation] == fragments[0] for operation in group)
            worst_miss = round(max(misses[operation] for operation in group), 9)
            rank = in_place, len(group), -worst_miss
            candidates.append((rank, PointGroup(axes, centres, atoms, fragments).subgroup(sorted(group))))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _matrix(axes: Array, operation: int) -> Array:
    """The Cartesian matrix that reverses axes[k] for each bit k of the operation."""
    signs = 1 - 2 * (operation >> np.arange(3) & 1)
    return axes.T @ (axes * signs[:, None])


def _with_axes_in_order(operation: int, order: tuple[int, ...]) -> int:
    """The number of an operation once axis order[k] is called axis k."""
    return sum((operation >> old & 1) << new for new, old in enumerate(order))


@cache
def _all_subgroups() -> list[frozenset[int]]:
    """The 16 subgroups of D2h over fixed axes, the largest first."""
    groups = {frozenset({0, a, b, a ^ b, c, a ^ c, b ^ c, a ^ b ^ c}) for a, b, c in product(range(8), repeat=3)}
    return sorted(groups, key=lambda group: (-len(group), sorted(group)))


def _frames(points: Array, matched: Matcher) -> Iterator[Array]:
    """Every set of three axes that is worth a try, as rows.

    These are the deck's axes, the frame of each two perpendicular symmetry axes, and that of each symmetry axis with
    the deck's axis that is most nearly perpendicular to it.
    """
    yield np.eye(3)
    axes = _symmetry_axes(points, matched)
    pairs = [(first, second) for first, second in combinations(axes, 2) if abs(first @ second) < 0.01]
    pairs += [(axis, np.eye(3)[np.argmin(np.abs(axis).round(6))]) for axis in axes]
    for z, near_x in pairs:
        x = near_x - (near_x @ z) * z
        x /= np.linalg.norm(x)
        yield np.array([x, np.cross(z, x), z])


def _line_through(points: Array) -> Array | None:
    """The direction of the line through the origin on which all points lie, or None if there is no such line."""
    line = np.linalg.eigh(points.T @ points)[1][:, -1]
    return line if np.linalg.norm(np.cross(points, line), axis=1).max() < NEAR / 2 else None


def _symmetry_axes(points: Array, matched: Matcher) -> list[Array]:
    """The twofold axes and the normals of the mirror planes, as unit vectors."""
    line = _line_through(points)
    if line is not None:
        return [line]

    def about(axis: Array, sign: int) -> Array:
        """The twofold rotation about a unit vector, or for the sign -1 the mirror perpendicular to it."""
        return sign * (2 * np.outer(axis, axis) - np.eye(3))

    axes: list[Array] = []
    for guess, sign in product(_guessed_axes(points), (1, -1)):
        if all(abs(guess @ axis) < 0.999 for axis in axes):  # more than 2.6° from every axis that is known
            images, _ = matched(about(guess, sign))
            correlation = points.T @ points[images]
            fitted = np.linalg.eigh(sign * (correlation + correlation.T))[1][:, -1]  # the best for all pairs of atoms
            _, miss = matched(about(fitted, sign))
            if miss < NEAR:
                axes.append(fitted)
    return axes


def _guessed_axes(points: Array) -> list[Array]:
    """Unit vectors near every twofold axis and every mirror's normal, from where two outlying atoms could be taken.

    A twofold rotation that takes r to r' has its axis along r + r', and a mirror has its normal along r - r'. If that
    vanishes for both atoms, the axis is perpendicular to both.
    """
    radii = np.linalg.norm(points, axis=1)
    first = points[np.argmax(radii)]
    second = points[np.argmax(np.linalg.norm(np.cross(points, first), axis=1))]
    guesses = [np.cross(first, second)]
    for atom in (first, second):
        partners = points[np.abs(radii - np.linalg.norm(atom)) < NEAR]
        guesses += [*(atom + partners), *(atom - partners)]
    lengths = [np.linalg.norm(guess) for guess in guesses]
    return [guess / length for guess, length in zip(guesses, lengths) if length > 10 * NEAR]
