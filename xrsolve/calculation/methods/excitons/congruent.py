"""Which groups of an aggregate are images of one another, and what that does to the phases of their states."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import pdist

from xrsolve.calculation.methods.excitons.molecules import Shape
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.excitons.coulomb import SAME_OFFSET
from xrsolve.expansion import Group
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.congruent import SAME_PLACE, congruences, turned


@dataclass(frozen=True)
class Image:
    """Translations of one image of a group. Each of the `groups` lists its molecules in the original's order."""

    groups: list[tuple[int, ...]]
    turns: list[dict[str, Array]]  # by molecule and kind, [the original's state, the image's]
    rotation: Array  # positions @ rotation are the image's


@dataclass(frozen=True)
class Distinct:
    """A group to solve. Its first image is itself."""

    group: Group
    images: list[Image] = field(default_factory=list)

    @property
    def groups(self) -> list[Group]:
        return [tuple(sorted(group)) for image in self.images for group in image.groups]


def distinct_groups(groups: Sequence[Group], sites: Sequence[Site], shapes: Sequence[Shape]) -> list[Distinct]:
    """`shapes` has that of each site. Without atoms, no two groups are alike."""
    translated: dict[Hashable, list[Group]] = defaultdict(list)
    centres = centres_of(sites)
    for group in groups:
        offsets = (centres[list(group)] - centres[group[0]]).round(SAME_OFFSET) + 0.0
        translated[tuple(id(shapes[m]) for m in group), offsets.tobytes()].append(group)
    similar: dict[Hashable, list[Distinct]] = defaultdict(list)
    for alike in translated.values():
        first = alike[0]
        rough = tuple(np.sort(pdist(centres[list(first)])).round(2)) if sites[0].symbols else first
        for known in similar[rough]:
            if image := _image(known.group, alike, sites, shapes):
                known.images.append(image)
                break
        else:
            units = [{kind: np.eye(count) for kind, count in shapes[m].states.counts.items()} for m in first]
            similar[rough].append(Distinct(first, [Image(alike, units, np.eye(3))]))
    return [distinct for bucket in similar.values() for distinct in bucket]


def centres_of(sites: Sequence[Site]) -> Array:
    """The mean position of each one's atoms, or the origin if it has none."""
    return np.array([site.positions.sum(axis=0) / max(len(site.positions), 1) for site in sites])


def _image(original: Group, alike: list[Group], sites: Sequence[Site], shapes: Sequence[Shape]) -> Image | None:
    """The first way to lay the original on these groups that takes molecules to molecules, and states to states."""
    ours, theirs = ([sites[m] for m in group] for group in (original, alike[0]))
    our_starts, their_starts = (np.cumsum([0, *(len(site.symbols) for site in group)]) for group in (ours, theirs))
    for origins, rotation in congruences(molecule_of(ours), molecule_of(theirs), SAME_PLACE):
        found = {}  # by the original's molecule: the place of its image in the group, and the turns
        for place, atoms in enumerate(np.split(origins, their_starts[1:-1])):
            k = int(np.searchsorted(our_starts, atoms[0], "right")) - 1
            source, target, atoms = original[k], alike[0][place], atoms - our_starts[k]
            if (
                sorted(atoms) != list(range(len(ours[k].symbols)))
                or ours[k].fragment.kind != theirs[place].fragment.kind
            ):
                break
            moved = turned(shapes[source].orbitals, molecule_of([sites[source]]), atoms, rotation)
            overlap = moved.T @ overlap_of(molecule_of([sites[target]])) @ shapes[target].orbitals
            if (turns := shapes[source].states.turns_to(shapes[target].states, overlap)) is None:
                break
            found[k] = place, turns
        if len(found) == len(original):
            places, all_turns = zip(*(found[k] for k in range(len(original))))
            return Image([tuple(group[place] for place in places) for group in alike], list(all_turns), rotation)
    return None
