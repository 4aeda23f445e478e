"""The groups of an aggregate that have to be solved, and how their states carry over to the congruent groups.

A motion that lays one molecule on another takes its states into the other's only up to signs, and up to a mixing within
degenerate levels. The couplings of a congruent group depend on those signs, so each motion comes with the overlaps of
the moved states with the states that are already there: its `turns`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xrsolve.calculation.methods.excitons.molecules import Shape
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.congruence import Arrangement, Geometry, GroupMotion, congruence_classes
from xrsolve.expansion import Group
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.congruent import turned

Turns = list[dict[str, Array]]  # by molecule and kind of state, the overlaps [solved group's state, image's state]


@dataclass(frozen=True)
class Image:
    """Groups that are congruent to a solved group, and translations of each other."""

    groups: list[tuple[int, ...]]  # each lists its molecules in the order of the solved group's
    turns: Turns
    rotation: Array  # the solved group's positions @ rotation are the image's, but for a translation


@dataclass(frozen=True)
class Distinct:
    """A group to solve, and its images. The first image holds the group itself and its translations."""

    group: Group
    images: list[Image]

    @property
    def groups(self) -> list[Group]:
        """All groups that this one stands for, each with its molecules in ascending order."""
        return [tuple(sorted(group)) for image in self.images for group in image.groups]

    def in_solved_order(self, group: Group) -> Group:
        """One of the `groups`, with its molecules in the order of those of the solved group that they stand for."""
        return next(listed for image in self.images for listed in image.groups if sorted(listed) == list(group))


def distinct_groups(groups: Sequence[Group], sites: Sequence[Site], shapes: Sequence[Shape]) -> list[Distinct]:
    """The groups sorted into congruent ones. shapes[m] has the orbitals and states of the molecule at sites[m]."""
    shape_numbers = {shape: number for number, shape in enumerate(shapes)}
    arrangement = arrangement_of(sites, np.array([shape_numbers[shape] for shape in shapes]))
    geometries = [Geometry(site.symbols, site.positions) for site in sites]
    distinct = []
    for congruent in congruence_classes(groups, geometries, arrangement, partial(_image, sites, shapes)):
        solved = congruent.representative
        unturned = [{kind: np.eye(count) for kind, count in shapes[m].states.counts.items()} for m in solved]
        images = [Image(way.members, way.carried or unturned, way.rotation) for way in congruent.orientations]
        distinct.append(Distinct(solved, images))
    return distinct


def arrangement_of(sites: Sequence[Site], shape_numbers: Array) -> Arrangement:
    """Where these sites lie, each with the number of its shape."""
    return Arrangement(shape_numbers, centres_of(sites), _lattice_points_of(sites))


def centres_of(sites: Sequence[Site]) -> Array:
    """The mean position of each site's atoms as [site, axis], in bohr. A site without atoms is at the origin."""
    return np.array([site.positions.sum(axis=0) / max(len(site.positions), 1) for site in sites])


def _lattice_points_of(sites: Sequence[Site]) -> Array | None:
    """The sites' places in their crystals, as `Arrangement` takes them; None if no site is from a crystal."""
    places = [site.fragment.place for site in sites]
    if not any(places):
        return None
    first_copies: dict[tuple, int] = {}  # by crystal and molecule of its cell
    points: list[tuple[int, ...]] = []
    for m, place in enumerate(places):
        if place is None:
            points.append((m, 0, 0, 0))
        else:
            points.append((first_copies.setdefault((place.lattice, place.molecule), m), *place.cell))
    return np.array(points)


def _image(
    sites: Sequence[Site], shapes: Sequence[Shape], solved: Group, target: Group, motion: GroupMotion
) -> Turns | None:
    """The turns of a motion from the `solved` group to the `target`; None unless it takes states into states."""
    turns = []
    for m, place, part in zip(solved, motion.order, motion.parts):
        n = target[place]
        if sites[m].fragment.kind != sites[n].fragment.kind:
            return None
        moved_orbitals = turned(shapes[m].orbitals, molecule_of([sites[m]]), part.origins, part.rotation)
        overlap = moved_orbitals.T @ overlap_of(molecule_of([sites[n]])) @ shapes[n].orbitals
        turn = shapes[m].states.turns_to(shapes[n].states, overlap)
        if turn is None:
            return None
        turns.append(turn)
    return turns
