"""A refusal for memory names settings that, once made, let the job fit."""

import re

import pytest
from systems import deck_of

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sizes import check_fits, estimate
from xrsolve.deck.reader import read_deck
from xrsolve.errors import LimitError

BERYLLIUMS = ["Be 0 0 0", "Be 0 0 3"]
WATERS = [f"O {x} 0 0; H {x} 0.76 0.59; H {x + 0.1} -0.76 0.59" for x in (0, 3, 6.5, 9)]
LATTICE = [
    f"H {4 * x} {4 * y} {4 * z}; H {4 * x} {4 * y} {4 * z + 0.74}" for x in range(6) for y in range(6) for z in range(6)
]


def advice(deck, memory):
    plan = Plan.of(read_deck(deck))
    with pytest.raises(LimitError) as refusal:
        check_fits(plan, estimate(plan), memory)
    return str(refusal.value).partition("GB: ")[2]


@pytest.mark.parametrize(
    ("deck", "memory", "keys"),
    [
        (deck_of("sto-3g", *LATTICE, xr={"multiplicity": 1, "roots": 1000}), 7e8, ["xr.roots"]),
        (deck_of("cc-pvtz", *BERYLLIUMS, xr={"roots": 40}), 3e9, ["xr.roots"]),
        (deck_of("6-31g", *BERYLLIUMS, correction={"basis": "aug-cc-pv5z"}), 2e9, ["correction.basis"]),
        (deck_of("cc-pvdz", *LATTICE[:4], many_body={"bodies": 4}), 4e8, ["many_body.bodies"]),
    ],
)
def test_the_first_advice_brings_the_job_within_reach(deck, memory, keys):
    first = advice(deck, memory).split(", or ")[0]
    settings = re.findall(r"set (\S+) to (\S+)", first)
    assert [key for key, _ in settings] == keys
    needed = estimate(Plan.of(read_deck(deck, [f"{key}={value}" for key, value in settings]))).memory
    assert needed <= memory
    assert f"({needed / 1e9:.3g} GB)" in first


def test_what_would_not_help_is_not_advised():
    text = advice(deck_of("sto-3g", *LATTICE, xr={"multiplicity": 1, "roots": 1000}), 7e8)
    assert "basis" not in text
    assert "active" not in text


def test_references_that_are_too_large_are_named():
    assert advice(deck_of("6-31g", *WATERS[:2], references=["fci"]), 8e9).startswith("drop the references (fci)")


def test_fewer_active_orbitals_are_advised_where_they_are_the_cause():
    count = int(re.search(r"active_orbitals to (\d+)", advice(deck_of("cc-pvdz", *WATERS[:2]), 2e9))[1])
    cut = deck_of("cc-pvdz", *({"geometry": water, "active_orbitals": count} for water in WATERS[:2]))
    assert estimate(Plan.of(read_deck(cut))).memory <= 2e9


def test_two_causes_are_named_together():
    text = advice(deck_of("cc-pvdz", *WATERS[:2], references=["fci"], correction={"basis": "aug-cc-pv6z"}), 2e9)
    assert re.match(r"drop the references \(fci\) and set correction.basis to \S+ and ", text)


def test_a_limit_below_the_program_itself_can_only_be_raised():
    assert advice(deck_of("6-31g", *BERYLLIUMS), 1e7).startswith("raise --memory;")
