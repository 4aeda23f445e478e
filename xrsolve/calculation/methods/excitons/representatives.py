"""Choose which of several congruent groups is solved for them all, preferring the one that an earlier file has solved.

A crystallite of another size has the same pairs in other places and orders, and may meet a turned copy first.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import permutations

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.methods.excitons.congruent import Distinct, distinct_groups
from xrsolve.calculation.methods.excitons.groups import GROUPS, GroupPiece
from xrsolve.calculation.methods.excitons.molecules import Shape
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import Piece, PieceResult
from xrsolve.calculation.sites import Site
from xrsolve.congruence import MOST_PERMUTED
from xrsolve.expansion import Group

# A piece of this stage holds nothing. It marks the orientation and order in which a group was solved, whose integrals
# and dressing serve a deck with other model states too.
REPRESENTATIVES = Stage("representatives", PieceResult)


def with_saved_representative(
    task: Task,
    congruent: Distinct,
    sites: Sequence[Site],
    molecules: Sequence[Shape],
    labelled_piece: Callable[[Group], tuple[Hashable, GroupPiece]],
) -> Distinct:
    """The congruent groups, led by one whose work is saved if there is any. The choice is marked for later decks."""
    checkpoints = task.workspace.checkpoints
    if not checkpoints.are_kept or len(congruent.group) > MOST_PERMUTED:
        return congruent
    candidates = [order for image in congruent.images for order in permutations(image.groups[0])]
    pieces = [labelled_piece(group) for group in candidates]
    marks = [(label, Piece(piece.fragments, piece.sites)) for label, piece in pieces]
    number = task.runner.first_saved(GROUPS, pieces)
    if number is None:
        number = task.runner.first_saved(REPRESENTATIVES, marks) or 0
    checkpoints.save(REPRESENTATIVES, key_of(marks[number][1]), PieceResult(), seconds=0.0)
    if number == 0:
        return congruent
    chosen = candidates[number]
    others = [group for group in congruent.groups if group != tuple(sorted(chosen))]
    led_by_chosen, *apart = distinct_groups([chosen, *others], sites, molecules)
    return congruent if apart else led_by_chosen  # congruence within a tolerance is not transitive
