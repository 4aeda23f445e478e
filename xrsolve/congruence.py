"""Whether two molecules, or two groups of them, have the same shape, and the motion that lays one on the other.

Two sets of atoms are congruent if a permutation p, an orthogonal matrix R and a translation t give

    target[k] = source[p[k]] @ R + t        for every atom k,

with atoms k and p[k] of one element. Positions are rows, and R may include a reflection. Congruent groups have the
same energies, so only one of them, their representative, has to be solved.

    rigid_motions        every such motion between two sets of atoms
    closest_motion       the best one near given rotations, for copies whose coordinates were rounded
    alignment            the best rotation between two geometries of one flexible molecule
    translation_classes  groups of fragments, sorted into those that are translations of each other
    congruence_classes   groups of fragments, sorted into those that are congruent
    *_fingerprint        a hashable name for such a class, which can be computed from any one member
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, permutations, product
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import pdist

Group = tuple[int, ...]  # the numbers of some fragments
Carried = TypeVar("Carried")

# Tolerances. One that is too tight only costs time, since a group is then solved twice. One that is too loose gives a
# group the results of another.

# How far a moved atom may miss its partner along each axis, in bohr. This allows for coordinates with five decimals in
# ångström, and moves no energy by a microhartree.
SAME_PLACE = 4e-5
# Copies in a crystal file that agree to this many ångström, far within SAME_PLACE, need no correction.
EXACT_COPY = 1e-6
# Groups are translations of each other if the offsets between their centres agree to so many decimals of a bohr. Groups
# that this misses are still found to be congruent within SAME_PLACE.
OFFSET_DECIMALS = 6
# The search for a motion is tried only on groups whose distances between centres agree to so many decimals of a bohr.
# That is far coarser than SAME_PLACE, so that congruent groups seldom round differently.
SIEVE_DECIMALS = 2

# The decimals of a bohr in fingerprints. Checkpoints are named by a hash of a fingerprint's repr, so a change of these,
# or of a fingerprint's layout, would keep existing result files from resuming.
SHAPE_DECIMALS = 9  # of the atoms' positions within a fragment
PAIR_DECIMALS = 8  # of the offset between two fragments
GROUP_DECIMALS = 7  # of the distances and offsets within a group
MOST_PERMUTED = 5  # fragments; a larger group is taken in its given order, since the orders grow factorially

_UNLIKE = 1e9  # added to the distance between atoms of different elements, so that they are never partners


class Atoms(Protocol):
    """Anything with element symbols and coordinates[atom, axis], such as a `Molecule` or a `Geometry`."""

    @property
    def symbols(self) -> Sequence[str]: ...

    @property
    def coordinates(self) -> NDArray: ...


@dataclass(frozen=True, eq=False)
class Geometry:
    """Element symbols and coordinates[atom, axis], and nothing else."""

    symbols: Sequence[str]
    coordinates: NDArray


@dataclass(frozen=True, eq=False)
class RigidMotion:
    """A motion that lays a source on a target: target[k] = source[origins[k]] @ rotation + translation."""

    origins: NDArray  # for each atom of the target, the atom of the source that goes there
    rotation: NDArray  # orthogonal; its determinant is -1 if the target is a mirror image
    translation: NDArray

    def apply(self, coordinates: NDArray) -> NDArray:
        """The source's coordinates[atom, axis] after the motion, in the target's order of atoms."""
        return coordinates[self.origins] @ self.rotation + self.translation


class Alignment(NamedTuple):
    """The rotation that lays one geometry of a molecule best on another, and how far they still differ."""

    misfit: float  # the largest distance of an atom from its place in the target
    rotation: NDArray


def centred(atoms: Atoms) -> NDArray:
    """The coordinates[atom, axis] relative to their unweighted mean."""
    return atoms.coordinates - atoms.coordinates.mean(axis=0)


def rigid_motions(
    source: Atoms, target: Atoms, tolerance: float = SAME_PLACE, may_turn: bool = True
) -> Iterator[RigidMotion]:
    """Every motion that lays `source` on `target` to within `tolerance` bohr along each axis.

    A pure translation comes first if there is one, and is all that is tried unless the source `may_turn`. A motion can
    appear more than once. Of the endless rotations about the axis of a linear molecule, only some appear.
    """
    if sorted(source.symbols) != sorted(target.symbols):
        return
    start, end = centred(source), centred(target)
    penalties = _penalties(source, target)
    guesses = _candidate_rotations(start, end, tolerance) if may_turn else ()
    for guess in chain([np.eye(3)], guesses):
        origins = _nearest_atoms(start @ guess, end, penalties)
        rotation = guess
        if may_turn and np.abs(start[origins] @ guess - end).max() > SAME_PLACE:
            rotation = orthogonal_procrustes(start[origins], end)[0]  # the least-squares fit to all atoms
        if np.abs(start[origins] @ rotation - end).max() <= tolerance:
            yield _motion(source, target, origins, rotation)


def closest_motion(source: Atoms, target: Atoms, guesses: Iterable[NDArray], tolerance: float) -> RigidMotion | None:
    """The motion that fits best of those near the rotations in `guesses`; None if an atom is off by over `tolerance`.

    Source and target must have the same formula. The best fit matters, and not the first, because a nearly symmetric
    molecule fits a loose tolerance in many ways. Lengths may be in any one unit.
    """
    start, end = centred(source), centred(target)
    start_radii, end_radii = (np.sort(np.linalg.norm(points, axis=1)) for points in (start, end))
    if np.abs(start_radii - end_radii).max() > tolerance:
        return None
    penalties = _penalties(source, target)
    pairings = (_nearest_atoms(start @ guess, end, penalties) for guess in guesses)
    distinct_pairings = {origins.tobytes(): origins for origins in pairings}  # the fit depends on nothing else
    fits = []
    for origins in distinct_pairings.values():
        rotation = orthogonal_procrustes(start[origins], end)[0]
        misfit = np.linalg.norm(start[origins] @ rotation - end, axis=1).max()
        fits.append((misfit, origins, rotation))
    misfit, origins, rotation = min(fits, key=lambda fit: fit[0])
    return _motion(source, target, origins, rotation) if misfit <= tolerance else None


def alignment(source: NDArray, target: NDArray) -> Alignment:
    """The proper rotation R that minimizes |source @ R - target|, both [atom, axis] and taken about their centres.

    This is Kabsch's fit. The atoms keep their order, as they do along a scan.
    """
    start, end = source - source.mean(axis=0), target - target.mean(axis=0)
    # Atoms on a line or in a plane leave part of R open. The small unit matrix settles it nearest to no rotation.
    left, _, right = np.linalg.svd(start.T @ end + 1e-9 * np.eye(3))
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return Alignment(float(np.linalg.norm(start @ rotation - end, axis=1).max()), rotation)


def _penalties(source: Atoms, target: Atoms) -> NDArray:
    """A distance [target's atom, source's atom] that is zero for atoms of one element, and otherwise prohibitive."""
    return _UNLIKE * (np.array(target.symbols)[:, None] != np.array(source.symbols))


def _nearest_atoms(moved: NDArray, target: NDArray, penalties: NDArray) -> NDArray:
    """For each atom of the target, the nearest of the `moved` atoms that is of its element."""
    return np.argmin(np.linalg.norm(target[:, None] - moved, axis=2) + penalties, axis=1)


def _motion(source: Atoms, target: Atoms, origins: NDArray, rotation: NDArray) -> RigidMotion:
    """The motion with this permutation and rotation that takes the source's centre to the target's."""
    translation = target.coordinates.mean(axis=0) - source.coordinates.mean(axis=0) @ rotation
    return RigidMotion(origins, rotation, translation)


def _candidate_rotations(source: NDArray, target: NDArray, tolerance: float) -> Iterator[NDArray]:
    """Each rotation or reflection that takes two outlying atoms of the centred source onto atoms of the target.

    Two atoms that are not in line with the centre fix a rotation, up to the reflection in their plane. Their images
    must keep their distances from the centre and their scalar product, within what errors of `tolerance` allow.
    """
    first = source[np.argmax(np.linalg.norm(source, axis=1))]
    second = source[np.argmax(np.linalg.norm(np.cross(source, first), axis=1))]
    radii = np.linalg.norm(target, axis=1)
    images = [target[np.abs(radii - np.linalg.norm(atom)) < 4 * tolerance] for atom in (first, second)]
    for first_image, second_image in product(*images):
        if abs(first_image @ second_image - first @ second) > 8 * tolerance * radii.max():
            continue
        for handedness in (1, -1):
            frame = [first, second, np.cross(first, second)]
            image_frame = [first_image, second_image, handedness * np.cross(first_image, second_image)]
            yield orthogonal_procrustes(frame, image_frame)[0]


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where the fragments of a system lie, as far as translations are concerned.

    A row of `lattice_points` is (n, i, j, k): the fragment is the copy of molecule n of a crystal's unit cell that lies
    in the cell with the integer coordinates i, j, k. A fragment outside any crystal has an n to itself.
    """

    shapes: NDArray  # [fragment]; a number that fragments share if they are translations of each other
    centres: NDArray  # [fragment, axis], in bohr
    lattice_points: NDArray | None = None  # [fragment, 4]; None if there is no crystal


@dataclass(frozen=True, eq=False)
class GroupMotion:
    """A motion that lays each fragment of a source group on one fragment of a target group."""

    order: Group  # the source's fragment k goes onto the target's fragment order[k]
    parts: tuple[RigidMotion, ...]  # of each fragment of the source, with atoms counted within the two fragments

    @property
    def rotation(self) -> NDArray:
        """The rotation or reflection that all parts share."""
        return self.parts[0].rotation


@dataclass(frozen=True, eq=False)
class Orientation(Generic[Carried]):
    """The members of a congruence class that are translations of each other.

    The representative's fragment k, at positions x, goes onto fragment members[j][k] at x @ rotation + translations[j].
    """

    members: list[Group]
    rotation: NDArray
    translations: NDArray  # [member, axis], in bohr
    carried: Carried | None  # see `congruence_classes`; None for the translations of the representative itself


@dataclass(frozen=True, eq=False)
class CongruenceClass(Generic[Carried]):
    """All groups that are congruent to a representative, which is the first member of the first orientation."""

    representative: Group
    orientations: list[Orientation[Carried]]


def translation_classes(groups: NDArray, arrangement: Arrangement) -> tuple[NDArray, NDArray]:
    """The first group of each class of translations, in ascending order, and the number of each group's class.

    `groups` is [group, member]. Two groups are in one class if a translation takes each member to the other's member
    in the same column. A crystal's lattice translations follow exactly from its integer cells. One group of each such
    set is then compared by rounded offsets, which finds the translations that no cell states: those of a centred
    lattice, within a supercell, or along a chain that a deck lists molecule by molecule.
    """
    firsts = class_of = np.arange(len(groups))
    if arrangement.lattice_points is not None:
        points = arrangement.lattice_points.astype(np.int32)  # a large crystal has millions of pairs
        shapes = arrangement.shapes.astype(np.int32)
        firsts, class_of = _equal_rows(shapes[groups], points[groups, 0], _offsets(points[:, 1:], groups))
    candidates = groups[firsts]
    offsets = _offsets(arrangement.centres, candidates).round(OFFSET_DECIMALS) + 0.0  # adding 0 turns -0.0 into 0.0
    merged_firsts, merged_class_of = _equal_rows(arrangement.shapes[candidates], offsets)
    return firsts[merged_firsts], merged_class_of[class_of]


def group_motions(source: Sequence[Atoms], target: Sequence[Atoms]) -> Iterator[GroupMotion]:
    """Every motion that lays the `source` fragments on the `target` fragments, each whole, within SAME_PLACE."""
    source_starts = np.cumsum([0, *(len(fragment.symbols) for fragment in source)])
    target_starts = np.cumsum([0, *(len(fragment.symbols) for fragment in target)])
    for motion in rigid_motions(_joined(source), _joined(target)):
        places: dict[int, int] = {}  # for each fragment of the source, the fragment of the target that it lands on
        parts: dict[int, RigidMotion] = {}  # for each fragment of the source, its own part of the motion
        for place, origins in enumerate(np.split(motion.origins, target_starts[1:-1])):
            k = int(np.searchsorted(source_starts, origins[0], "right")) - 1
            if sorted(origins) != list(range(source_starts[k], source_starts[k + 1])):
                break
            places[k] = place
            parts[k] = RigidMotion(origins - source_starts[k], motion.rotation, motion.translation)
        if len(places) == len(source):
            yield GroupMotion(tuple(places[k] for k in sorted(places)), tuple(parts[k] for k in sorted(parts)))


def congruence_classes(
    groups: Sequence[Group],
    fragments: Sequence[Atoms],
    arrangement: Arrangement,
    carry: Callable[[Group, Group, GroupMotion], Carried | None],
) -> list[CongruenceClass[Carried]]:
    """The groups, sorted into classes of congruent ones. The first group of each class is its representative.

    Equal geometry need not be enough, since fragments also have charges and states. So `carry(representative, group,
    motion)` returns whatever the caller needs to carry results along that motion, or None to turn the motion down.
    Fragments without atoms are congruent to nothing but their translations.
    """
    centres = arrangement.centres
    # The classes so far, by the sorted distances between their fragments' centres. Only those of one key are compared.
    sieved: dict[Hashable, list[CongruenceClass[Carried]]] = defaultdict(list)

    def translations(representative: Group, members: list[Group], rotation: NDArray) -> NDArray:
        return centres[[member[0] for member in members]] - centres[representative[0]] @ rotation

    def orientation(representative: Group, copies: list[Group]) -> Orientation[Carried] | None:
        for motion in group_motions([fragments[m] for m in representative], [fragments[m] for m in copies[0]]):
            carried = carry(representative, copies[0], motion)
            if carried is not None:
                members = [tuple(group[place] for place in motion.order) for group in copies]
                shifts = translations(representative, members, motion.rotation)
                return Orientation(members, motion.rotation, shifts, carried)
        return None

    for copies in _translated_copies(groups, arrangement):
        first = copies[0]
        distances = tuple(np.sort(pdist(centres[list(first)])).round(SIEVE_DECIMALS))
        candidates = sieved[distances if fragments[0].symbols else first]
        for candidate in candidates:
            if match := orientation(candidate.representative, copies):
                candidate.orientations.append(match)
                break
        else:
            unturned = Orientation[Carried](copies, np.eye(3), translations(first, copies, np.eye(3)), None)
            candidates.append(CongruenceClass(first, [unturned]))
    return list(chain.from_iterable(sieved.values()))


def _translated_copies(groups: Sequence[Group], arrangement: Arrangement) -> list[list[Group]]:
    """Groups of any sizes as lists of translations of each other, all in the order in which they first appear."""
    labels = {}
    for size in {len(group) for group in groups}:
        of_size = [group for group in groups if len(group) == size]
        _, class_of = translation_classes(np.array(of_size), arrangement)
        labels.update({group: (size, number) for group, number in zip(of_size, class_of.tolist())})
    copies = defaultdict(list)
    for group in groups:
        copies[labels[group]].append(group)
    return list(copies.values())


def _offsets(points: NDArray, groups: NDArray) -> NDArray:
    """The points of each group's later members relative to its first member's, side by side in one row a group."""
    offsets = points[groups[:, 1:]] - points[groups[:, :1]]
    return offsets.reshape(len(groups), 3 * (groups.shape[1] - 1))


def _equal_rows(*blocks: NDArray) -> tuple[NDArray, NDArray]:
    """Sort the rows of hstack(blocks) into classes of equal rows, numbered in the order of their first appearance.

    Returns the first row's index for each class, and the number of the class for each row.
    """
    rows = np.ascontiguousarray(np.hstack(blocks))
    as_bytes = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]  # sorts much faster than unique(axis=0)
    _, firsts, class_of = np.unique(as_bytes, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[class_of]


def _joined(fragments: Sequence[Atoms]) -> Geometry:
    symbols = [symbol for fragment in fragments for symbol in fragment.symbols]
    return Geometry(symbols, np.vstack([fragment.coordinates for fragment in fragments]))


def shape_fingerprint(symbols: tuple[str, ...], kind: tuple, positions: NDArray) -> tuple:
    """A name that fragments of one `kind` share if a translation takes one into the other, atom by atom."""
    return symbols, kind, _rounded(positions - positions[:1], SHAPE_DECIMALS)


def pair_fingerprint(first_shape: tuple, second_shape: tuple, offset: NDArray) -> tuple:
    """A name that pairs share if they are translations of each other, from the fragments' shape fingerprints.

    `offset` leads from the first fragment's first atom to the second's.
    """
    return first_shape, second_shape, _rounded(offset, PAIR_DECIMALS)


def placement_fingerprint(members: tuple, centres: NDArray) -> tuple:
    """A name that groups share if they are translations of each other, from their members' names and centres."""
    return members, _rounded(centres - centres[0], GROUP_DECIMALS)


def group_fingerprint(
    kinds: Sequence[tuple], elements: Sequence[Sequence[str]], positions: Sequence[NDArray]
) -> tuple[Hashable, Group]:
    """A name that groups share only if they are congruent, and the order of the fragments in which they then match.

    Each argument has one entry for each fragment, and only fragments of equal `kinds` match. The name is the matrix of
    all interatomic distances, labelled with kinds and elements, in the order of fragments that sorts first.
    """
    atoms = np.vstack(positions)
    distances = np.linalg.norm(atoms[:, None] - atoms, axis=2).round(GROUP_DECIMALS)
    symbols = [symbol for fragment in elements for symbol in fragment]
    members = np.split(np.arange(len(atoms)), np.cumsum([len(fragment) for fragment in elements])[:-1])
    # Within a fragment, atoms are ranked by element and surroundings, so that their order in the deck does not count.
    ranked = [sorted(member, key=lambda atom: (symbols[atom], sorted(distances[atom]))) for member in members]

    def labelled_distances(order: Group) -> tuple:
        listed = [atom for m in order for atom in ranked[m]]
        labels = tuple((kinds[m], tuple(symbols[atom] for atom in ranked[m])) for m in order)
        return labels, tuple(distances[np.ix_(listed, listed)].ravel().tolist())

    as_given = tuple(range(len(kinds)))
    orders = permutations(as_given) if len(kinds) <= MOST_PERMUTED else [as_given]
    return min((labelled_distances(order), order) for order in orders)


def _rounded(lengths: NDArray, decimals: int) -> tuple[float, ...]:
    """The lengths as one tuple of plain floats. Adding 0 turns -0.0, whose repr differs, into 0.0."""
    return tuple((lengths.round(decimals) + 0.0).ravel().tolist())
