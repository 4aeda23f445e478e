"""Basis sets by short names, and from the files of other programs."""

import re
import shutil
from pathlib import Path

import basis_set_exchange
import numpy as np
import pytest
from sample_bases import GAUSSIAN, SHELLS
from systems import deck_of

from xrsolve.calculation.plan import Plan
from xrsolve.deck.reader import parse_deck, read_deck
from xrsolve.deck.text import read_text
from xrsolve.errors import InputError
from xrsolve.integrals.basis import load_basis
from xrsolve.integrals.basis_file import parse_basis

FITTING = "He S\n 7.0 1.0\nHe P\n 1.0 1.0\n"


@pytest.fixture
def plan_of(tmp_path):
    def read(text, element="He", **keys):
        (tmp_path / "my-basis").write_text(text)
        return Plan.of(read_deck(deck_of(str(tmp_path / "my-basis"), f"{element} 0 0 0", f"{element} 0 0 5", **keys)))

    return read


@pytest.mark.parametrize(
    "text",
    [
        f'BASIS "ao basis" CARTESIAN\n{SHELLS}END',
        f"cartesian\n\n****\n{GAUSSIAN}",
    ],
)
def test_a_file_s_cartesian_counts_unless_the_deck_says(plan_of, text):
    taken, overruled = plan_of(text), plan_of(text, cartesian=False)
    assert (taken.sites[0].functions, len(taken.deck.notes), taken.warnings) == (8, 1, [])
    assert overruled.sites[0].functions == 7
    assert "says Cartesian, but all functions are spherical" in overruled.warnings[0]
    assert taken.shells == plan_of(SHELLS).shells


@pytest.mark.parametrize(
    "text",
    [
        f'BASIS "cd basis" CARTESIAN\n{FITTING}END\nBASIS SPHERICAL\n{SHELLS}END',
        f'basis "ao basis"\n{SHELLS}end\nbasis "ri-mp2 basis"\n{FITTING}end',
        f'basis mine\n{SHELLS}end\nbasis "xc basis"\n{FITTING}end',
        f"basis\nH S\n 1.0 1.0\nend\nbasis\n{SHELLS}end",
    ],
)
def test_only_the_orbital_basis_is_read(plan_of, text):
    assert plan_of(text).sites[0].functions == 7


def test_two_orbital_bases_are_refused(plan_of):
    with pytest.raises(InputError, match="several blocks for He"):
        plan_of(f"BASIS\n{SHELLS}END\nBASIS\n{FITTING}END")


@pytest.mark.parametrize("form", ["gaussian94", "psi4"])
@pytest.mark.parametrize(("name", "element"), [("6-31g", "Be"), ("def2-svp", "Sr")])
def test_gaussian_files_with_fused_shells_and_core_potentials(plan_of, form, name, element):
    plan, expected = (
        plan_of(basis_set_exchange.get_basis(name, ["H", element], fmt=fmt), element) for fmt in (form, "nwchem")
    )
    assert (plan.shells, plan.potentials) == (expected.shells, expected.potentials)
    assert bool(plan.potentials) == (element == "Sr")


def test_a_broken_gaussian_file_is_named(plan_of):
    with pytest.raises(InputError, match="my-basis is not a basis in Gaussian's format"):
        plan_of("He 0\nS 3 1.00\n 1.0 1.0\n****\n")


@pytest.mark.parametrize(
    ("short", "name"),
    [
        ("aVTZ", "aug-cc-pvtz"),
        ("VDZ", "cc-pvdz"),
        ("aDZ", "aug-cc-pvdz"),
        ("wCVTZ", "cc-pwcvtz"),
        ("d-aVDZ", "d-aug-cc-pvdz"),
    ],
)
def test_short_names(short, name):
    plan, expected = (Plan.of(read_deck(deck_of(basis, "Ne 0 0 0", "Ne 0 0 5"))) for basis in (short, name))
    assert (plan.shells, plan.cardinal()) == (expected.shells, expected.cardinal())


def test_a_hint_does_not_pass_another_basis_off_as_the_same():
    with pytest.raises(InputError, match="need not be the one you mean: .*aug-cc-pVDZ") as caught:
        Plan.of(read_deck(deck_of("aug-cc-pvdzz", "He 0 0 0", "He 0 0 5")))
    assert "did you mean" not in str(caught.value)


@pytest.mark.parametrize("line", ["basis: {He: 6-31G(d,p)}", "correction: {basis: [6-311G(2df, 2p)]}"])
def test_a_comma_in_a_name_asks_for_quotes(line):
    with pytest.raises(InputError, match=r"line 2: .*'6-311?G\(2?df?,2?p\)' needs quotes"):
        parse_deck(f"fragments: [geometry: He 0 0 0, geometry: He 0 0 3]\n{line}")


@pytest.mark.parametrize(
    "text",
    [
        f"spherical\n\n v1.2.2\n\n****\n{GAUSSIAN}",
        f"****\nH 0\nS 1 1.00\n 0.4 1.0\n****\nA title, in Gaussian format\n\n****\n{GAUSSIAN}",
        GAUSSIAN.replace("He 0", "-H -He 0\n*").replace("1.5 1.0", "1.5"),
        f"{GAUSSIAN}Li 0\nS 2 1.0\n what\n****\n",
    ],
)
def test_the_oddities_of_psi4_s_files(plan_of, text):
    assert plan_of(text).shells == plan_of(SHELLS).shells


@pytest.mark.psi4
@pytest.mark.slow
def test_every_file_that_psi4_ships():
    files = list((Path(shutil.which("psi4")).resolve().parents[1] / "share/psi4/basis").glob("*.gbs"))
    assert len(files) > 400
    for path in files:
        text = read_text(path, 2**24)
        if carbon := re.search(r"^C\s+0\s*\n(.*?)\*{4}", text, re.MULTILINE | re.DOTALL):
            letters = re.findall(r"^\s*([A-Za-z]+)(?:=\d+)?\s+\d+\s+[0-9.]+", carbon[1], re.MULTILINE)
            if letters and set("".join(letters).upper()) <= set("SPDFGHI"):
                shells = [len(row[1]) - 1 for row in parse_basis(text, path.name, "C").rows]
                assert sum(shells) == len("".join(letters)), path.name


@pytest.mark.parametrize(
    ("name", "element", "shells"),
    [
        ("jun-cc-pVDZ", "Be", [4, 3, 1]),
        ("jun-cc-pVDZ", "He", [2, 1]),
        ("jul-cc-pVDZ", "O", [4, 3, 2]),
        ("jul-cc-pVTZ", "H", [3, 2, 1]),
        ("jun-cc-pVTZ", "N", [5, 4, 3, 1]),
        ("may-cc-pVTZ", "N", [5, 4, 2, 1]),
        ("maug-cc-pVQZ", "C", [6, 5, 3, 2, 1]),
        ("apr-cc-pVQZ", "C", [6, 5, 3, 2, 1]),
    ],
)
def test_calendar_sets(name, element, shells):
    """The counts follow from Papajak and Truhlar's rule, and each set lies between the plain and the augmented one."""
    plain, calendar, augmented = (set(load_basis(n, element, Path())[0]) for n in (name[-7:], name, f"aug-{name[-7:]}"))
    assert np.bincount([shell.momentum for shell in calendar]).tolist() == shells
    assert plain <= calendar <= augmented
