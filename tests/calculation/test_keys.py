"""The keys of saved work: which inputs match, and which do not."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from systems import deck_of

from xrsolve.calculation.checkpoints import Checkpoints, Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.methods.excitons.groups import GroupPiece
from xrsolve.calculation.methods.increments import GroupRoot, SolvedGroup
from xrsolve.calculation.pieces import PieceResult
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.preparation import prepare
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck
from xrsolve.excitons.basis import CHARGES, SINGLET, Manifold
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.jobs.runner import runner_in_place
from xrsolve.results.piece_names import PieceNames

STAGE = Stage("work", PieceResult)


def match(first, second):
    names = PieceNames()
    names.add(STAGE.piece_name(key_of(first)))
    return names.match(STAGE.piece_name(key_of(second))) is not None


def test_rounding_errors_match_and_one_changed_element_does_not():
    random = np.random.default_rng(30)
    for _ in range(10):
        coefficients = random.normal(size=(300, 250))
        noisy = coefficients + 1e-12 * random.normal(size=coefficients.shape)
        assert (coefficients.round(8) != noisy.round(8)).any()  # so a hash of rounded numbers would fail
        assert match(coefficients, noisy)
        noisy[tuple(random.integers(250, size=2))] += 1e-6
        assert not match(coefficients, noisy)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (1e-10, 1e-11),
        (np.array([1e20, 1.0]), np.array([1e20, 2.0])),
        (np.array([np.inf, 0.0]), np.array([0.0, np.inf])),
        (np.array([np.nan, 1.0]), np.array([np.nan, 2.0])),
        (np.ones((2, 3)), np.ones((3, 2))),
        (np.array([1.0, 2.0]), np.array([2.0, 1.0])),
        ([[1], [2, 3]], [[1, 2], [3]]),
        ({"a": 1, "b": 2}, {"a": 2, "b": 1}),
        ("1", 1),
    ],
)
def test_unlike_inputs_do_not_match(first, second):
    assert match(first, first)
    assert not match(first, second)


def test_a_new_field_counts_once_it_has_a_value_and_an_unknown_object_is_refused():
    @dataclass
    class Work:
        flow: float

    earlier = Work(0.5)

    @dataclass
    class Work:  # noqa: F811 (as a later release has it)
        flow: float
        order: int | None = None

    assert match(earlier, Work(0.5))
    assert not match(earlier, Work(0.5, 3))
    with pytest.raises(TypeError, match="function cannot be part of a key"):
        key_of(Work(lambda: 0.5))


def test_a_group_is_keyed_by_the_phases_of_its_orbitals_and_states_and_not_by_its_place():
    workspace = Workspace("pyscf", 2**30)
    deck = deck_of("cc-pvdz", "He 0 0 0", {"geometry": "H 3 0 0; H 3 0.2 0.7", "active_orbitals": 2})
    plan = prepare(workspace, Plan.of(read_deck(deck)), runner_in_place(workspace))
    counts = dict.fromkeys(CHARGES, 0) | {SINGLET: 2}
    helium, other = (MoleculeStates.of(alone.fci, 1, counts) for alone in plan.source.isolated(workspace, plan.sites))
    piece = GroupPiece(
        (0, 1), plan.sites, plan.source, [helium, other], [Manifold.neutral(1, False, False)], plan.settings(0), True
    )
    first, second = plan.sites

    def with_states(mixing):
        states = helium.states | {SINGLET: helium.states[SINGLET] @ mixing}
        return replace(piece, molecules=[replace(helium, states=states), other])

    def with_orbitals(signs):
        orbitals = replace(second.scf, coefficients=second.scf.coefficients * signs)
        return replace(piece, sites=[first, replace(second, scf=orbitals)])

    assert helium.degenerate_sets(SINGLET) == [range(1), range(1, 4)]  # 2s and 2p
    turn = np.eye(4)
    turn[1:3, 1:3] = [[np.cos(1e-4), np.sin(1e-4)], [-np.sin(1e-4), np.cos(1e-4)]]
    moved = [replace(site, positions=site.positions + np.array([31.7, -4.1, 0.3])) for site in plan.sites]
    assert match(piece, replace(with_states(np.eye(4)), fragments=(7, 3), sites=moved))
    assert match(piece, replace(with_orbitals(1.0), settings=replace(piece.settings, roots=9, max_iterations=5)))
    for near_miss in (
        with_states(np.diag([-1.0, 1, 1, 1])),
        with_states(turn),
        with_orbitals(np.where(np.arange(10) == 1, -1, 1)),
        replace(piece, sites=[first, moved[1]]),
        replace(piece, sites=[first, replace(second, ghost=True)]),
        replace(piece, summed=False),
    ):
        assert not match(piece, near_miss)


def test_only_a_result_that_nothing_would_better_is_offered_to_other_jobs():
    shelf, key = {}, key_of("input")
    root = GroupRoot({0: -1.0}, 3, None, [])
    for group in (
        SolvedGroup(**vars(root) | {"converged": False}),
        SolvedGroup(**vars(root), held=replace(root, converged=False)),
        SolvedGroup(**vars(root) | {"warnings": ["the filter is limited by memory (raise --memory)"]}),
    ):
        Checkpoints(shelf).save(Stage("increments", SolvedGroup), key, group)
        assert not any("piece" in tree for tree in shelf.values())
    Checkpoints(shelf).save(Stage("increments", SolvedGroup), key, SolvedGroup(**vars(root)))
    assert ["piece" in tree for tree in shelf.values()] == [True]
