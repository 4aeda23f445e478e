"""Congruence, against a brute-force search over all permutations of the atoms."""

from itertools import combinations, permutations, product

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

from xrsolve.congruence import (
    SAME_PLACE,
    Arrangement,
    Geometry,
    alignment,
    closest_motion,
    congruence_classes,
    group_fingerprint,
    group_motions,
    pair_fingerprint,
    placement_fingerprint,
    rigid_motions,
    shape_fingerprint,
    translation_classes,
)


def geometry(symbols, coordinates):
    return Geometry(symbols.split(), np.array(coordinates, float))


MOLECULES = {
    "chiral": geometry("C H H F O", np.random.default_rng(0).normal(size=(5, 3)) * 2),
    "tetrahedral": geometry("C H H H H", [[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
    "unlike corners": geometry("H F H F", [[2, 0, 0], [0, 2, 0], [-2, 0, 0], [0, -2, 0]]),
    "bent": geometry("O H H", [[0, 0, 0], [1.4, 0, 1.1], [-1.4, 0, 1.1]]),
    "linear": geometry("O C O", [[0, 0, -2.2], [0, 0, 0], [0, 0, 2.2]]),
    "polar": geometry("H F", [[0, 0, 0], [0, 0, 1.7]]),
    "atom": geometry("He", [[1, 2, 3]]),
}
CHIRAL, BENT, POLAR = (MOLECULES[name] for name in ("chiral", "bent", "polar"))


def orthogonal(seed, handedness=1):
    return handedness * Rotation.from_rotvec(np.random.default_rng(seed).normal(size=3)).as_matrix()


def moved(atoms, rotation, shift, seed):
    """A copy with its atoms in a random order."""
    order = np.random.default_rng(seed).permutation(len(atoms.symbols))
    return Geometry([atoms.symbols[k] for k in order], atoms.coordinates[order] @ rotation + shift)


def shaken(atoms, size):
    noise = np.random.default_rng(1).uniform(-size, size, atoms.coordinates.shape)
    return Geometry(atoms.symbols, atoms.coordinates + noise)


def matching_orders(source, target, tolerance=1e-4):
    """Every order of the source's atoms that has the target's elements and distances."""
    return {
        order
        for order in permutations(range(len(source.symbols)))
        if [source.symbols[k] for k in order] == list(target.symbols)
        and np.allclose(pdist(source.coordinates[list(order)]), pdist(target.coordinates), atol=tolerance, rtol=0)
    }


def are_congruent(source, target):
    """Whether some order of the source's fragments, and of the atoms within each, has the target's distances."""
    if len(source) != len(target):
        return False
    distances = pdist(np.vstack([fragment.coordinates for fragment in target]))
    for fragments in permutations(source):
        for orders in product(*map(matching_orders, fragments, target)):
            atoms = np.vstack([fragment.coordinates[list(order)] for fragment, order in zip(fragments, orders)])
            if np.allclose(pdist(atoms), distances, atol=1e-4, rtol=0):
                return True
    return False


@pytest.mark.parametrize("name", MOLECULES)
@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("noise", [0, SAME_PLACE / 4])
def test_the_motions_are_all_that_exist(name, handedness, noise):
    source = MOLECULES[name]
    target = shaken(moved(source, orthogonal(2, handedness), [3, -1, 7], seed=3), noise)
    motions = list(rigid_motions(source, target))
    assert {tuple(motion.origins) for motion in motions} == matching_orders(source, target) != set()
    for motion in motions:
        assert motion.rotation @ motion.rotation.T == pytest.approx(np.eye(3), abs=1e-12)
        assert motion.apply(source.coordinates) == pytest.approx(target.coordinates, abs=SAME_PLACE)
        if name == "chiral":
            assert np.linalg.det(motion.rotation) == pytest.approx(handedness)


@pytest.mark.parametrize("name", [name for name in MOLECULES if name != "atom"])
def test_a_nearly_congruent_molecule_needs_a_wider_tolerance(name):
    source = MOLECULES[name]
    swollen = moved(Geometry(source.symbols, source.coordinates * 1.0003), orthogonal(4), 1.0, seed=5)
    assert not list(rigid_motions(source, swollen))
    assert {tuple(motion.origins) for motion in rigid_motions(source, swollen, 4e-3)} == matching_orders(
        source, swollen, 4e-3
    )


def test_elements_must_match_and_turning_can_be_forbidden():
    assert not list(rigid_motions(BENT, Geometry(["S", "H", "H"], BENT.coordinates)))
    assert not list(rigid_motions(BENT, Geometry(["H", "O", "H"], BENT.coordinates)))
    assert not list(rigid_motions(CHIRAL, moved(CHIRAL, orthogonal(1), 0.0, seed=1), may_turn=False))
    (motion,) = rigid_motions(CHIRAL, moved(CHIRAL, np.eye(3), [1, 2, 3], seed=1), may_turn=False)
    assert motion.translation == pytest.approx([1, 2, 3])


def test_the_closest_motion_is_the_best_and_not_the_first():
    lopsided = Geometry(BENT.symbols, BENT.coordinates + [[0, 0, 0], [1e-3, 0, 0], [0, 0, 0]])
    mirror = np.diag([-1.0, 1, 1])
    target = Geometry(BENT.symbols, lopsided.coordinates @ mirror + 5)
    motion = closest_motion(lopsided, target, [np.eye(3), mirror], 1e-2)
    assert motion.apply(lopsided.coordinates) == pytest.approx(target.coordinates, abs=1e-12)
    assert closest_motion(lopsided, target, [np.eye(3)], 1e-2).origins.tolist() == [0, 2, 1]
    assert closest_motion(lopsided, target, [np.eye(3)], 1e-4) is None


@pytest.mark.parametrize("handedness", [1, -1])
def test_the_alignment_is_the_best_proper_rotation(handedness):
    target = shaken(CHIRAL, 0.2).coordinates @ orthogonal(6, handedness) + 4
    start, end = (points - points.mean(axis=0) for points in (CHIRAL.coordinates, target))
    best = Rotation.align_vectors(end, start)[0]
    misfit, rotation = alignment(CHIRAL.coordinates, target)
    assert rotation == pytest.approx(best.as_matrix().T, abs=1e-8)
    assert misfit == pytest.approx(np.linalg.norm(best.apply(start) - end, axis=1).max())


def test_a_stretched_line_is_not_turned_about_itself():
    assert alignment(POLAR.coordinates, 1.2 * POLAR.coordinates).rotation == pytest.approx(np.eye(3))


def test_a_motion_of_groups_keeps_each_fragment_whole():
    corners = np.array([[0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0.0]])
    short_sides, long_sides = (
        [Geometry(["H", "H"], corners[side]) for side in sides] for sides in ([[0, 1], [2, 3]], [[1, 2], [3, 0]])
    )
    assert not list(group_motions(short_sides, long_sides))
    assert {motion.order for motion in group_motions(short_sides, short_sides)} == {(0, 1), (1, 0)}


def aggregate():
    """The fragments and shape numbers of an unsymmetric trimer and its copies.

    Those are shifted, turned, mirrored with another order of fragments, and turned with one molecule slightly off.
    """
    trimer = [BENT, moved(POLAR, orthogonal(1), [5, 1, 0], 1), moved(BENT, orthogonal(2), [1, 6, 2], 2)]
    fragments = trimer + [Geometry(fragment.symbols, fragment.coordinates + [31, 2, 1]) for fragment in trimer]
    fragments += [moved(fragment, orthogonal(3), [3, 40, 0], seed=4) for fragment in trimer]
    fragments += [moved(trimer[k], orthogonal(5, -1), [0, 7, 50], seed=k) for k in (1, 2, 0)]
    fragments += [moved(trimer[k], orthogonal(6), [-45 + 1e-3 * (k == 2), 0, 0], seed=k) for k in range(3)]
    return fragments, np.array([0, 1, 2, *range(12)])


def test_the_classes_are_those_of_brute_force_and_their_motions_fit():
    fragments, shapes = aggregate()
    groups = [group for n in (2, 3) for first in range(0, 15, 3) for group in combinations(range(first, first + 3), n)]
    arrangement = Arrangement(shapes, np.array([fragment.coordinates.mean(axis=0) for fragment in fragments]))
    classes = congruence_classes(groups, fragments, arrangement, lambda *arguments: arguments)

    def members(group):
        return [fragments[m] for m in group]

    assert len(classes) == 7
    for congruent in classes:
        expected = [group for group in groups if are_congruent(members(congruent.representative), members(group))]
        listed = [tuple(sorted(member)) for way in congruent.orientations for member in way.members]
        assert sorted(listed) == sorted(expected) and congruent.representative == expected[0]
        for way in congruent.orientations:
            for member, translation in zip(way.members, way.translations):
                for source, target in zip(members(congruent.representative), members(member)):
                    gaps = cdist(source.coordinates @ way.rotation + translation, target.coordinates)
                    assert gaps.min(axis=1).max() < 1e-9
        for way in congruent.orientations[1:]:
            representative, group, motion = way.carried
            for m, place, part in zip(representative, motion.order, motion.parts):
                assert part.apply(fragments[m].coordinates) == pytest.approx(fragments[group[place]].coordinates)
    assert len(congruence_classes(groups, fragments, arrangement, lambda *_: None)) == 16  # all but the translations

    def fingerprint(group):
        elements, positions = zip(*((fragment.symbols, fragment.coordinates) for fragment in members(group)))
        return group_fingerprint([()] * len(group), elements, positions)[0]

    by_class = [{fingerprint(group) for way in alike.orientations for group in way.members} for alike in classes]
    assert [len(names) for names in by_class] == [1] * 7 and len(set.union(*by_class)) == 7


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("has_cells", [True, False])
def test_translations_include_those_that_a_centred_cell_does_not_state(size, has_cells):
    vectors = np.array([[7.1, 0, 0], [1.3, 8.2, 0], [0.4, 0.9, 9.5]])
    in_cell = np.array([[0, 0, 0], [0.5, 0.5, 0], [0.2, 0.1, 0.4]])
    points = np.array([(m, *cell) for cell in product(range(2), range(2), [0]) for m in range(3)])
    centres = (in_cell[points[:, 0]] + points[:, 1:]) @ vectors
    shapes = points[:, 0] // 2
    groups = np.array(list(combinations(range(len(points)), size)))
    firsts, class_of = translation_classes(groups, Arrangement(shapes, centres, points if has_cells else None))
    rows = np.hstack([shapes[groups], (centres[groups] - centres[groups[:, :1]]).reshape(len(groups), -1)])
    assert firsts[class_of].tolist() == (cdist(rows, rows) < 1e-9).argmax(axis=1).tolist()
    assert firsts.tolist() == sorted(set(firsts[class_of]))


def test_lattice_translations_do_not_depend_on_rounding():
    points = np.array([(0, k, 0, 0) for k in range(12)])
    centres = points[:, 1:] * 7.0000005
    neighbours = np.column_stack([np.arange(11), np.arange(1, 12)])
    assert len(translation_classes(neighbours, Arrangement(points[:, 0], centres))[0]) == 2
    assert len(translation_classes(neighbours, Arrangement(points[:, 0], centres, points))[0]) == 1


def test_fingerprints_keep_the_text_that_names_checkpoints():
    positions = np.array([[1, 2, 3], [1 - 1e-12, 2, 4.1234567891]])
    shape = shape_fingerprint(("H", "F"), (0, 1), positions)
    assert repr(shape) == "(('H', 'F'), (0, 1), (0.0, 0.0, 0.0, 0.0, 0.0, 1.123456789))"
    assert repr(pair_fingerprint((1,), (2,), positions[1] - positions[0])) == "((1,), (2,), (0.0, 0.0, 1.12345679))"
    assert repr(placement_fingerprint((1, 2), positions)) == "((1, 2), (0.0, 0.0, 0.0, 0.0, 0.0, 1.1234568))"
    group = group_fingerprint([(1,), (0,)], [["H"], ["F"]], [positions[:1], positions[1:]])
    assert repr(group) == "(((((0,), ('F',)), ((1,), ('H',))), (0.0, 1.1234568, 1.1234568, 0.0)), (1, 0))"
