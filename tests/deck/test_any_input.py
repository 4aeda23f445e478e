"""Whatever a parser is given, it returns a result that makes sense or raises InputError."""

import math
from contextlib import contextmanager, suppress
from copy import deepcopy
from itertools import cycle, islice
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_bases import GAUSSIAN, SHELLS
from sample_decks import BLOCK, CLEAN, MOVED, WITH_XYZ, XYZ, Z_MATRIX, meaning
from structure_files import FORMATS, HALF_ETHYLENE, cif

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sizes import estimate
from xrsolve.deck.expressions import LARGEST_VALUE, evaluated, parse_value
from xrsolve.deck.reader import parse_deck, read_deck
from xrsolve.errors import InputError
from xrsolve.integrals.basis import load_basis
from xrsolve.integrals.fcidump import read_fcidump

EXTENDED = "2 au\nProperties=species:S:1:Z:I:1:pos:R:3 charge=1 spin=2\nLi 3 0 0 0\nH 1 0.5 0 -3\n"
NWCHEM = f'BASIS "ao basis" CARTESIAN\n{SHELLS}END\nECP\nHe nelec 0\nHe ul\n2 1.5 -0.3\nEND\n'
FCIDUMP = "&FCI NORB=2,NELEC=2,MS2=0,\n ORBSYM=1,1,\n&END\n0.6 1 1 1 1\n0.2 2 1 2 1\n-1.2 1 1 0 0\n0.7 0 0 0 0\n"
CLEAN_DATA = parse_deck(CLEAN).resolved()
CHECKED = set()  # the decks that have passed; many edits, such as those of a comment, give the same one

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=400)
SIGNS = [*"-:,[]{}|>&*!#'\"\t\n ()/^@=.;²\0\ud800", "\n  ", ": ", "- ", "--", "<<", "****"]
NUMBERS = ["1e999", "1e300", "1e-300", "nan", "-1", "0", "1", "180", "99999999999"]
WORDS = [*SIGNS, *NUMBERS, "null", "R", "He", "X", "SP", "END"]
EDITED_TEXTS = 400  # for each parser; Hypothesis would take longer to draw them than most parsers take to read them
# Hypothesis's own text strategy first takes seconds to make a table of Unicode.
CHARACTERS = (st.integers(0, 0x7F) | st.integers(0x80, 0xD7FF) | st.integers(0xE000, 0x10FFFF)).map(chr)
TEXTS = st.lists(CHARACTERS, max_size=8).map("".join)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXTS | st.sampled_from(["auto", "exact", "H 0 0 9"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS | st.integers(-2, 2), inner, max_size=3),
    max_leaves=5,
)


def edited(*texts):
    """The texts, and EDITED_TEXTS seeded variants of them, each with up to three short stretches replaced by WORDS."""
    random = Random(0)
    variants = list(texts)
    for text in islice(cycle(texts), EDITED_TEXTS):
        for _ in range(random.choice([1, 1, 2, 3])):
            start = random.randint(0, len(text))
            end = start + random.randint(0, 4)
            text = text[:start] + random.choice(WORDS) + text[end:]
        variants.append(text)
    return variants


@contextmanager
def refusal_allowed(*inputs):
    """Let an InputError pass, and add the `inputs` to the report of any other failure."""
    try:
        yield
    except InputError:
        pass
    except Exception as error:
        error.add_note(f"for {inputs!r}")
        raise


def with_options(texts, options):
    """Each text, with one of the options drawn for it."""
    return zip(texts, Random(1).choices(options, k=len(texts)))


def saved(folder, name, text):
    """The path of a file with this text, which may hold a lone surrogate."""
    path = folder / name
    path.write_bytes(text.encode(errors="surrogatepass"))
    return path


def paths(data, prefix=()):
    """The keys and indices that lead to each value in nested dicts and lists."""
    if isinstance(data, dict | list):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            yield (*prefix, key)
            yield from paths(value, (*prefix, key))


def assert_makes_sense(deck):
    """Check that a deck can be planned, and means the same when resolved."""
    contents = repr((deck.resolved(), deck.keys.model_dump(exclude_unset=True)))
    if contents in CHECKED:
        return
    plan = Plan.of(deck)
    assert estimate(plan).memory > 0
    assert meaning(parse_deck(plan.resolved_text())) == plan.identity()
    CHECKED.add(contents)


def test_any_edit_gives_a_deck_or_a_refusal():
    for text in edited(CLEAN, BLOCK, Z_MATRIX, MOVED):
        with refusal_allowed(text):
            assert_makes_sense(parse_deck(text))


@SEEDED
@given(
    st.sampled_from(
        [
            *paths(CLEAN_DATA),
            ("molecule",),
            *(("fragments", 0, key) for key in ("rotate", "translate", "atoms")),
        ]
    ),
    VALUES,
)
def test_any_value_gives_a_deck_or_a_refusal(path, value):
    data = target = deepcopy(CLEAN_DATA)
    for key in path[:-1]:
        target = target[key]
    target[path[-1]] = value
    with suppress(InputError):
        assert_makes_sense(read_deck(data))


@SEEDED
@given(st.binary(max_size=60), st.integers(0, len(XYZ)), st.booleans())
def test_any_bytes_give_a_deck_or_a_refusal(tmp_path_factory, data, place, in_deck):
    folder = tmp_path_factory.getbasetemp()
    (folder / "lih.xyz").write_bytes(XYZ[:place].encode() + data)
    (folder / "fuzz.yaml").write_bytes(data if in_deck else WITH_XYZ.encode())
    with suppress(InputError):
        assert_makes_sense(read_deck(folder / "fuzz.yaml"))


def deck_with_file(folder, text, key):
    """The deck whose first fragment is a file with this text, and has this further key."""
    saved(folder, "lih.xyz", text)
    return parse_deck(WITH_XYZ.replace("lih.xyz", f"lih.xyz\n    {key}"), folder=folder)


def test_any_structure_file(tmp_path):
    texts = edited(*FORMATS.values(), cif(HALF_ETHYLENE))
    for text, key in with_options(texts, ["", "split: yes", "cells: [1, 2, 1]"]):
        with refusal_allowed(text, key):
            deck = deck_with_file(tmp_path, text, key)
            assert all(math.isfinite(x) for atoms in deck.positions() for position in atoms for x in position)


def test_any_xyz_file(tmp_path):
    texts = edited(XYZ, EXTENDED, "2\n0 1\nLi 3.0 0.0 0.0 0.0\nH 1.0 0.5 0.0 -1.5\n")
    for text, key in with_options(texts, ["", "split: yes", "atoms: 2"]):
        with refusal_allowed(text, key):
            assert_makes_sense(deck_with_file(tmp_path, text, key))


def test_any_expression():
    for text in edited("-R*cos(30)+2^(1/R)", "sqrt(R-1.5e0)/tan(R)"):
        fragments = [{"geometry": "He 0 0 0"}, {"geometry": "He 9 0 0", "translate": [0, 0, text]}]
        with refusal_allowed(text):
            deck = read_deck({"basis": "sto-3g", "variables": {"R": 2}, "fragments": fragments})
            assert abs(deck.positions()[1][0][2]) <= 2 * LARGEST_VALUE


@SEEDED
@given(
    st.recursive(
        st.sampled_from([("R", 2.5), ("3", 3.0), ("1D-1", 0.1)]),
        lambda inner: (
            st.builds(lambda a, b: (f"({a[0]}-{b[0]}*{a[0]})", a[1] - b[1] * a[1]), inner, inner)
            | st.builds(lambda a: (f"-sin({a[0]})", -math.sin(math.radians(a[1]))), inner)
        ),
        max_leaves=4,
    )
)
def test_an_expression_has_the_value_that_it_was_built_for(text_and_value):
    text, value = text_and_value
    assert evaluated(parse_value(text), {"R": 2.5}) == pytest.approx(value)


def test_any_basis_file(tmp_path):
    for text, element in with_options(edited(NWCHEM, NWCHEM.partition("ECP")[0], GAUSSIAN), ["He", "Be"]):
        path = saved(tmp_path, "basis", text.replace("He", element))
        with refusal_allowed(text, element):
            for shell in load_basis(path.name, element, path.parent)[0]:
                assert min(shell.exponents) > 0
                assert np.isfinite([shell.exponents, shell.coefficients]).all()


def test_any_fcidump_file(tmp_path):
    for text in edited(FCIDUMP):
        with refusal_allowed(text):
            integrals = read_fcidump(saved(tmp_path, "fcidump", text)).integrals
            assert np.isfinite(integrals.two_body).all()
            assert np.array_equal(integrals.two_body, integrals.two_body.transpose(3, 2, 1, 0))
