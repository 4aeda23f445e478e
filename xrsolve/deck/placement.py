"""From a fragment's atom lines and the deck's variables to Cartesian positions.

Z-matrix lines are evaluated first, and then each fragment is turned and moved as a whole. Lengths are in the deck's
units and angles in degrees. The arithmetic is plain Python, so that reading a deck does not wait for NumPy to load.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from xrsolve.deck.elements import DUMMY
from xrsolve.deck.expressions import Value, evaluated, variables_in
from xrsolve.deck.geometry import Atom, parse_atoms
from xrsolve.deck.schema import FragmentKeys, RotationKeys

Position = tuple[float, ...]

IN_LINE = 1e-6  # three atoms whose angle has a smaller sine are in a line; a shorter vector has no direction


@dataclass(frozen=True)
class Lattice:
    """The lattice of the crystal that one entry of a deck's `fragments` was cut from.

    The vectors hold for the placed molecules at any values of the variables: an entry's `translate` moves all its
    molecules alike, and a crystal takes no `rotate`.
    """

    entry: int  # from 0; two entries are two crystals even if they name one file, since each may be moved by itself
    vectors: tuple[Position, ...]  # a, b and c, in bohr
    periodic: tuple[bool, ...]  # whether the crystal repeats along each of them


@dataclass(frozen=True)
class CrystalPlace:
    """A molecule's place in a crystal: it is that `molecule` of the cell (0, 0, 0), moved by cell @ lattice.vectors."""

    lattice: Lattice
    molecule: int  # from 0
    cell: tuple[int, ...]


@dataclass(frozen=True)
class Body:
    """A fragment's geometry as the deck gives it: atom `lines`, dummy atoms included, then rotations, then a shift.

    A molecule of a crystal also knows its `place`. That adds nothing to its coordinates, so it is neither compared nor
    saved, and a deck that lists the same atoms one by one is the same calculation.
    """

    lines: tuple[Atom, ...] = ()
    rotate: tuple[RotationKeys, ...] = ()
    translate: tuple[Value, ...] = ()
    place: CrystalPlace | None = field(default=None, compare=False, repr=False)

    @cached_property
    def atoms(self) -> tuple[Atom, ...]:
        """The real atoms, without the dummy atoms."""
        return tuple(atom for atom in self.lines if atom.symbol != DUMMY)

    @property
    def values(self) -> list[Value]:
        """Every number or expression of the geometry, each of which may use variables."""
        coordinates = (value for atom in self.lines for value in atom.coordinates)
        of_rotations = (value for turn in self.rotate for value in (*turn.axis, turn.angle, *turn.point))
        return [*coordinates, *of_rotations, *self.translate]

    @property
    def lengths(self) -> set[str]:
        """The names of the variables that the geometry uses as lengths, and not as angles."""
        values = [value for atom in self.lines for value in atom.coordinates[: 1 if atom.references else 3]]
        values += [*self.translate, *(value for turn in self.rotate for value in turn.point)]
        return {name for value in values for name in variables_in(value, angles=False)}

    def resolved(self) -> dict[str, Any]:
        """The deck keys that give this geometry, as plain data."""
        keys: dict[str, Any] = {"geometry": [str(atom) for atom in self.lines]}
        if self.rotate:
            keys["rotate"] = [turn.model_dump(mode="json") for turn in self.rotate]
        if self.translate:
            keys["translate"] = list(self.translate)
        return keys


def restored_bodies(fragments: Iterable[dict[str, Any]], variables: Collection[str]) -> list[Body]:
    """The bodies of the `fragments` of a resolved deck, such as a result file stores."""
    labels: list[str] = []
    bodies = []
    for keys in map(FragmentKeys.model_validate, fragments):
        lines = tuple(parse_atoms(keys.geometry, variables, labels)) if keys.geometry else ()
        bodies.append(Body(lines, keys.rotate, keys.translate))
    return bodies


def placed(bodies: Iterable[Body], variables: Mapping[str, float]) -> Iterator[list[Position]]:
    """The positions of each body's real atoms. Raises ValueError with the cause.

    A Z-matrix line may refer to atoms of earlier bodies, and finds them where they are after their motion.
    """
    positions: list[Position] = []  # of all atoms so far, dummy atoms included
    for body in bodies:
        first = len(positions)
        for atom in body.lines:
            values = tuple(evaluated(value, variables) for value in atom.coordinates)
            anchors = [positions[k - 1] for k in atom.references]
            positions.append(_attached(anchors, values, atom) if anchors else values)
        for rotation in body.rotate:
            positions[first:] = _rotated(positions[first:], body.lines, rotation, variables)
        if body.translate:
            shift = [evaluated(value, variables) for value in body.translate]
            positions[first:] = [_sum(position, shift) for position in positions[first:]]
        yield [position for position, atom in zip(positions[first:], body.lines) if atom.symbol != DUMMY]


def _attached(anchors: list[Position], values: Position, atom: Atom) -> Position:
    """The position of a Z-matrix atom, from its distance, angle and dihedral to up to three `anchors`.

    As in Psi4, the second atom lies along z from the first, and the third on the side of +x.
    """
    distance, angle, dihedral = (*values, 0.0, 0.0)[:3]
    if distance <= 0:
        raise ValueError(f"the distance in '{atom}' is {distance:g}, and must be above 0")
    bond = _unit(_sum(anchors[1], anchors[0], -1)) if len(anchors) > 1 else (0.0, 0.0, 1.0)
    if bond is None:
        raise ValueError(f"'{atom}' refers to two atoms at one place")
    axis_across_bond = (1, 0, 0) if abs(bond[0]) < 0.9 else (0, 1, 0)
    towards = _sum(anchors[2], anchors[1], -1) if len(anchors) > 2 else axis_across_bond
    normal = _unit(_cross(bond, _unit(towards) or bond))  # of the plane in which the dihedral is zero
    if normal is None and abs(math.sin(math.radians(angle))) > IN_LINE:
        raise ValueError(f"'{atom}' refers to three atoms in a line, which define no dihedral; add a dummy atom X")
    if normal is None:
        return _sum(anchors[0], bond, distance * math.cos(math.radians(angle)))
    direction = _turned(_turned(bond, normal, angle), bond, -dihedral)
    return _sum(anchors[0], direction, distance)


def _rotated(
    positions: list[Position], lines: Sequence[Atom], rotation: RotationKeys, variables: Mapping[str, float]
) -> list[Position]:
    """The positions of a fragment's `lines` after one rotation about a point, an atom, or its real atoms' centre."""
    axis = _unit([evaluated(value, variables) for value in rotation.axis])
    if axis is None:
        raise ValueError("the axis of a rotation has no length")
    if rotation.point:
        centre = tuple(evaluated(value, variables) for value in rotation.point)
    elif isinstance(rotation.about, int):
        if rotation.about > len(lines):
            raise ValueError(f"a rotation is about atom {rotation.about}, and the fragment has {len(lines)}")
        centre = positions[rotation.about - 1]
    else:
        real = [position for position, atom in zip(positions, lines) if atom.symbol != DUMMY]
        centre = tuple(sum(column) / len(real) for column in zip(*real))
    angle = evaluated(rotation.angle, variables)
    return [_sum(centre, _turned(_sum(position, centre, -1), axis, angle)) for position in positions]


def _turned(vector: Position, axis: Position, degrees: float) -> Position:
    """The vector v after a right-handed turn about the unit `axis` k: v + sin θ k × v + (1 - cos θ) k × (k × v)."""
    across = _cross(axis, vector)
    angle = math.radians(degrees)
    return _sum(_sum(vector, across, math.sin(angle)), _cross(axis, across), 1 - math.cos(angle))


def _sum(first: Sequence[float], second: Sequence[float], factor: float = 1.0) -> Position:
    """The vector first + factor * second."""
    return tuple(a + factor * b for a, b in zip(first, second))


def _cross(a: Sequence[float], b: Sequence[float]) -> Position:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _unit(vector: Sequence[float]) -> Position | None:
    """The vector scaled to length 1, or None if it is too short to have a direction."""
    length = math.hypot(*vector)
    return tuple(x / length for x in vector) if length > IN_LINE else None
