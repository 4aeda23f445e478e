"""From atom lines and variables to positions: Z-matrices, and fragments turned and moved as a whole."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from xrsolve.deck.elements import DUMMY
from xrsolve.deck.expressions import Value, evaluated, variables_in
from xrsolve.deck.geometry import Atom, parse_atoms
from xrsolve.deck.schema import FragmentKeys, RotationKeys

Position = tuple[float, ...]

IN_LINE = 1e-6  # the sine of an angle


@dataclass(frozen=True)
class Body:
    """A fragment's atom `lines`, dummy atoms included, and the rotations and the translation that follow."""

    lines: tuple[Atom, ...] = ()
    rotate: tuple[RotationKeys, ...] = ()
    translate: tuple[Value, ...] = ()

    @cached_property
    def atoms(self) -> tuple[Atom, ...]:
        return tuple(atom for atom in self.lines if atom.symbol != DUMMY)

    @property
    def values(self) -> list[Value]:
        """All that may hold a variable."""
        turns = (value for own in self.rotate for value in (*own.axis, own.angle, *own.point))
        return [*(value for atom in self.lines for value in atom.coordinates), *turns, *self.translate]

    @property
    def lengths(self) -> set[str]:
        """The variables that are not angles."""
        values = [value for atom in self.lines for value in atom.coordinates[: 1 if atom.references else 3]]
        values += [*self.translate, *(value for own in self.rotate for value in own.point)]
        return {name for value in values for name in variables_in(value, angles=False)}

    def resolved(self) -> dict[str, Any]:
        motion = {"rotate": [own.model_dump(mode="json") for own in self.rotate], "translate": list(self.translate)}
        return {"geometry": [str(atom) for atom in self.lines]} | {key: own for key, own in motion.items() if own}


def restored_bodies(fragments: Iterable[dict[str, Any]], variables: Collection[str]) -> list[Body]:
    """From the fragments of a resolved deck."""
    labels: list[str] = []
    return [
        Body(tuple(parse_atoms(own.geometry, variables, labels)) if own.geometry else (), own.rotate, own.translate)
        for own in map(FragmentKeys.model_validate, fragments)
    ]


def placed(bodies: Iterable[Body], variables: Mapping[str, float]) -> Iterator[list[Position]]:
    """The positions of each body's real atoms. Raises ValueError with the cause."""
    known: list[Position] = []
    for body in bodies:
        first = len(known)
        for atom in body.lines:
            values = tuple(evaluated(own, variables) for own in atom.coordinates)
            known.append(
                _attached([known[k - 1] for k in atom.references], values, atom) if atom.references else values
            )
        for rotation in body.rotate:
            known[first:] = _rotated(known[first:], body.lines, rotation, variables)
        if shift := [evaluated(own, variables) for own in body.translate]:
            known[first:] = [_sum(own, shift) for own in known[first:]]
        yield [own for own, atom in zip(known[first:], body.lines) if atom.symbol != DUMMY]


def _attached(anchors: list[Position], values: Position, atom: Atom) -> Position:
    """As in Psi4, the second atom lies along z from the first, and the third on the side of +x."""
    distance, angle, dihedral = (*values, 0.0, 0.0)[:3]
    if distance <= 0:
        raise ValueError(f"the distance in '{atom}' is {distance:g}, and must be above 0")
    bond = _unit(_sum(anchors[1], anchors[0], -1)) if len(anchors) > 1 else (0.0, 0.0, 1.0)
    if bond is None:
        raise ValueError(f"'{atom}' refers to two atoms at one place")
    towards = _sum(anchors[2], anchors[1], -1) if len(anchors) > 2 else (1, 0, 0) if abs(bond[0]) < 0.9 else (0, 1, 0)
    normal = _unit(_cross(bond, _unit(towards) or bond))
    if normal is None and abs(math.sin(math.radians(angle))) > IN_LINE:
        raise ValueError(f"'{atom}' refers to three atoms in a line, which define no dihedral; add a dummy atom X")
    if normal is None:
        return _sum(anchors[0], bond, distance * math.cos(math.radians(angle)))
    return _sum(anchors[0], _turned(_turned(bond, normal, angle), bond, -dihedral), distance)


def _rotated(
    positions: list[Position], lines: Sequence[Atom], rotation: RotationKeys, variables: Mapping[str, float]
) -> list[Position]:
    if (axis := _unit([evaluated(own, variables) for own in rotation.axis])) is None:
        raise ValueError("the axis of a rotation has no length")
    if rotation.point:
        centre = tuple(evaluated(own, variables) for own in rotation.point)
    elif isinstance(rotation.about, int):
        if rotation.about > len(lines):
            raise ValueError(f"a rotation is about atom {rotation.about}, and the fragment has {len(lines)}")
        centre = positions[rotation.about - 1]
    else:
        real = [own for own, atom in zip(positions, lines) if atom.symbol != DUMMY]
        centre = tuple(sum(column) / len(real) for column in zip(*real))
    angle = evaluated(rotation.angle, variables)
    return [_sum(centre, _turned(_sum(own, centre, -1), axis, angle)) for own in positions]


def _turned(vector: Position, axis: Position, degrees: float) -> Position:
    """Right-handed, by Rodrigues' formula."""
    across, angle = _cross(axis, vector), math.radians(degrees)
    return _sum(_sum(vector, across, math.sin(angle)), _cross(axis, across), 1 - math.cos(angle))


def _sum(one: Sequence[float], other: Sequence[float], factor: float = 1.0) -> Position:
    return tuple(a + factor * b for a, b in zip(one, other))


def _cross(a: Sequence[float], b: Sequence[float]) -> Position:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _unit(vector: Sequence[float]) -> Position | None:
    return tuple(x / length for x in vector) if (length := math.hypot(*vector)) > IN_LINE else None
