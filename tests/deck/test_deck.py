"""Decks as people write them, and decks that must be refused."""

import codecs

import pytest
from sample_decks import BLOCK, CLEAN, WITH_XYZ, XYZ, meaning
from systems import INPUTS

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sizes import estimate
from xrsolve.deck.geometry import BOHR
from xrsolve.deck.ranges import parse_scan
from xrsolve.deck.reader import parse_deck, read_deck
from xrsolve.errors import InputError


def refusal(text, *overrides):
    """The message with which a deck is refused, at the latest when its size is estimated."""
    with pytest.raises(InputError) as caught:
        estimate(Plan.of(parse_deck(text, "d.yaml", overrides=overrides)))
    return str(caught.value)


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
    ],
    ids=range(7),
)
def test_encodings_and_line_ends(data, tmp_path):
    (tmp_path / "deck.yaml").write_bytes(data)
    assert read_deck(tmp_path / "deck.yaml").resolved() == parse_deck(CLEAN).resolved()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Li 0", "LI 0"),
        ("He 0", "he 0"),
        ("6-31g", "6-31G"),
        ("6-31g", "6\u201331G"),
        ("6-31g", "{li: 6-31G, H: 631g, default: 6-31g}"),
        ("gradient-free", "Gradient_Free"),
        ("H 0.5", "H12 0.5"),
        ("Li 0", "Li_a 0"),
        ("Li 0", "3 0"),
        ("H 0.5 0 -1.5", "H\t0.5\t0\t-1.5\t"),
        ("He 0 -R 0", "He\t0\t-R\t0"),
        ("H 0.5 0 -1.5", "H,0.5,0,-1.5"),
        ("H 0.5 0 -1.5", "H 0.5, 0, -1.5  # hydride"),
        ("H 0.5 0 -1.5", "H\xa0.5 +0. -15D-1"),
        ("-1.5", "\u22121.5"),
        ("-R", "\u2212R"),
        ("0.000001", "1e-6"),
        ("0.000001", "1.0D-6"),
        ("{1: 2", "{+1: 2"),
        ("geometry: He", "name: NO\n    geometry: He"),
        ("geometry: He", "<<: {charge: 0}\n    multiplicity:\n    geometry: He"),
    ],
)
def test_spellings_mean_the_same(old, new):
    assert meaning(parse_deck(CLEAN.replace(old, new))) == meaning(parse_deck(CLEAN))


def test_text_stays_text():
    deck = parse_deck(CLEAN.replace("geometry: He", "name: NO\n    geometry: He").replace("Å test", "1e3"))
    assert [deck.keys.title, *(fragment.name for fragment in deck.fragments)] == ["1e3", "LiH", "NO"]


@pytest.mark.parametrize(
    "text",
    [
        XYZ,
        XYZ.replace("lithium hydride", ""),
        XYZ.replace("\n", " 0.1 7\n").replace("2 0.1 7", "2"),
        XYZ + "\nenergy -7.9\n\n",
        XYZ + XYZ.replace("0.5", "0.6"),
        "\n" + XYZ.upper().replace(" ", "\t"),
        "Li 0 0 0\nH 0.5 0 -1.5",
    ],
)
def test_xyz_files(text, tmp_path):
    (tmp_path / "lih.xyz").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert meaning(parse_deck(WITH_XYZ, folder=tmp_path)) == meaning(parse_deck(CLEAN))


def test_an_xyz_file_is_in_angstrom_whatever_the_units(tmp_path):
    (tmp_path / "lih.xyz").write_text(XYZ)
    assert parse_deck(WITH_XYZ + "units: bohr", folder=tmp_path).positions()[0][1] == pytest.approx(
        (0.5 / BOHR, 0, -1.5 / BOHR)
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (XYZ.replace("2", "3", 1), "line 1: 3 atoms"),
        (XYZ.replace("2", "1", 1), "line 4: there are more"),
        (XYZ.replace(".", ","), "line 4: .*decimal comma"),
    ],
)
def test_bad_xyz_files(text, cause, tmp_path):
    (tmp_path / "lih.xyz").write_text(text)
    with pytest.raises(InputError, match=f"line 5: fragments.0.xyz: lih.xyz, {cause}"):
        parse_deck(WITH_XYZ, folder=tmp_path)


def test_a_psi4_block():
    deck = parse_deck(BLOCK)
    states = [(fragment.name, fragment.charge, fragment.multiplicity) for fragment in deck.fragments]
    assert states == [("He", 1, 2), ("H2", 0, 1)]
    assert deck.positions()[1] == [(0, 0, 5), (0, 1, 5)]
    assert parse_deck(BLOCK + "variables: {R: 6}").positions()[1][0] == (0, 0, 6)
    assert "line 7: molecule: 'pubchem:water': look-ups" in refusal(BLOCK.replace("H 0 0 R", "pubchem:water"))
    assert "line 7: molecule: '@H': ghost" in refusal(BLOCK.replace("H 0 0 R", "@H 0 0 R"))
    assert "multiplicit" in refusal(BLOCK.replace("1 2", "1 1"))
    assert "units" in refusal(BLOCK + "units: angstrom")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("solver:", "solvr:", "line 9: solvr: unknown key; did you mean 'solver'?"),
        ("  filter:", "  filtre:", "line 11: solver.filtre: unknown key; did you mean 'filter'?"),
        ("title:", "roots:", "line 1: roots: unknown key; it belongs under xr"),
        ("title:", "basis:", "line 2: basis: this key is repeated; it first stands on line 1"),
        ("0: 4}", "0: 4, +1: 3}", "line 12: solver.initial_states: a charge is repeated"),
        ("basis: 6-31g\n", "", "basis: this key is required"),
        ("H 0.5", "Qq 0.5", "line 7: fragments.0.geometry: unknown element 'Qq'"),
        ("6-31g", "cc-pvdzz", "line 2: basis: unknown basis 'cc-pvdzz'"),
        ("6-31g", "{Li: 6-31g, H: 6-31g}", "line 2: basis.He: no basis is named for He"),
        ("-R", "-r", "line 8: fragments.1.geometry: unknown variable 'r'; did you mean 'R'?"),
        ("0.5 0 -1.5", "0,5 0 -1,5", "line 7: fragments.0.geometry: '0,5' has a decimal comma"),
        ("0.5 0 -1.5", "0,5 0", "line 7: fragments.0.geometry: '0,5' has a decimal comma"),
        ("0.5 0 -1.5", "0,5,0,-1,5", "line 7: fragments.0.geometry: 'H 0,5,0,-1,5' is not"),
        ("R: 4.5", "R: 4,5", "line 3: variables: '5' follows a comma"),
        ("0.000001", "0,000001", "line 11: solver.filter: '0,000001' has a decimal comma"),
        ("0.000001", ".nan", "line 11: solver.filter: '.nan' is not a finite number"),
        ("0.000001", "-1e-6", "line 11: solver.filter: must be above 0"),
        ("title: Å test", "screening: {singles: -0.1}", "line 1: screening.singles: must be from 0 to 1"),
        (
            "- geometry: He",
            "- multiplicity: 2\n    geometry: He",
            "line 8: fragments.1.multiplicity: multiplicity 2 is impossible",
        ),
        ("- geometry: He", "- charge: 3\n    geometry: He", "line 8: fragments.1.charge"),
        ("- geometry: He", "- frozen_core: 2\n    geometry: He", "line 8: fragments.1.frozen_core"),
        ("- geometry: He", "- active_orbitals: 3\n    geometry: He", "line 8: fragments.1.active_orbitals"),
        ("R: 4.5", "R: 0", "line 8: fragments.1: Li (fragment 0, atom 0) and He (fragment 1, atom 0) are on top"),
        ("title: Å test", "xr: {roots: 99999}", "line 1: xr.roots: 99999 roots are more than"),
        ("title: Å test", "xr: {order: -1}", "line 1: xr.order"),
        ("He 0", "Gh(He) 0", "ghost atoms are not supported"),
        ("title: Å test", "ecp: lanl2dz", "line 1: ecp: this gives no core potential for any of"),
        ("title:", "```yaml\ntitle:", "line 1: not valid YAML: remove Markdown's"),
        ("  method", "\tmethod", "line 10: not valid YAML: indent with spaces"),
        ("  - geometry: He 0 -R 0\n", "", "at least two fragments"),
        ("solver:", "  - geometry: He 9 9 9\nsolver:", "solver.method: gradient-free works on pairs only"),
        ("title: Å test", "title: !!python/object/apply:os.getcwd []", "line 1: title: expected a single value"),
    ],
)
def test_refusals_name_the_line_and_the_cause(old, new, message):
    assert message in refusal(CLEAN.replace(old, new))


def test_a_basis_file_is_read_and_never_evaluated(tmp_path):
    shells = Plan.of(parse_deck(CLEAN)).shells
    text = 'BASIS "ao basis" PRINT\n' + "".join(
        f"{symbol} {'SP'[shell.momentum]}\n"
        + "".join(f"{a} {c}\n" for a, c in zip(shell.exponents, shell.coefficients))
        for symbol, element_shells in shells.items()
        for shell in element_shells
    )
    deck = parse_deck(CLEAN.replace("6-31g", "My.nw"), folder=tmp_path)
    (tmp_path / "My.nw").write_text(text + "END\n")
    assert Plan.of(deck).shells == shells
    (tmp_path / "My.nw").write_text(text + "H S\n1+1 1.0\n")
    with pytest.raises(InputError, match=r"My.nw, line \d+: '1\+1' is not a finite number"):
        Plan.of(deck)


def test_limits_are_refused():
    bomb = "a0: &a0 [x, x, x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12))
    for text in (bomb, "a: &a [*a]", "a: &a {<<: *a}", "a: " + "[" * 100 + "]" * 100, "#" * 2**21):
        assert "limit" in refusal(text)


def test_defaults_follow_the_method():
    def deck_with(override):
        return parse_deck(
            "basis: 6-31g\nfragments: [geometry: Na 0 0 0, {geometry: Li 0 0 5, charge: 1}]", overrides=[override]
        )

    residual, paper, optimal = (deck_with(f"solver.method={name}") for name in ("residual", "hermitian", "optimal"))
    assert [(deck.keys.solver.filter, deck.keys.xr.order) for deck in (residual, paper, optimal)] == [
        (1e-8, (0,)),
        (1e-7, (1,)),
        (1e-6, (1,)),
    ]
    assert (residual.keys.xr.charges, paper.keys.xr.charges) == ("auto", (1, 0, -1))
    assert [(fragment.multiplicity, fragment.frozen_core) for fragment in residual.fragments] == [(2, 5), (1, 0)]


def test_an_override_within_a_short_form_keeps_what_that_says():
    fragment = {"geometry": "H 0 0 0; H 0 0 0.74", "active_space": "pi"}
    deck = {"basis": "6-31g", "fragments": [fragment], "dynamic_correlation": "dsrg-pt3", "screening": "small"}
    changes = ["dynamic_correlation.flow=1", "fragments.0.active_space.optimize=false", "screening.singles=0.5"]
    changed = read_deck(deck, changes)
    assert (changed.keys.dynamic_correlation.method, changed.keys.dynamic_correlation.flow) == ("dsrg-pt3", 1)
    assert (changed.fragments[0].active_space.select, changed.fragments[0].active_space.optimize) == ("pi", False)
    assert changed.keys.screening == read_deck(deck).keys.screening.model_copy(update={"singles": 0.5})
    pair = {"basis": "6-31g", "fragments": [{"geometry": f"He 0 0 {z}"} for z in (0, 3)], "correction": "mp2"}
    assert read_deck(pair, ["correction.basis=cc-pvdz"]).keys.correction.method == "mp2"


def test_overrides():
    deck = parse_deck(CLEAN, overrides=["xr.order=[2, exact]", "fragments.1.name=x", "variables.R=5"])
    assert (deck.keys.xr.order, deck.fragments[1].name, deck.keys.variables) == ((2, "exact"), "x", {"R": 5})
    assert refusal(CLEAN, "xr.ordre=2") == "--set 'xr.ordre=2': xr.ordre: unknown key; did you mean 'order'?"
    assert "index from 0 to 1" in refusal(CLEAN, "fragments.2.name=x")


@pytest.mark.parametrize("path", sorted(INPUTS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_input_resolves_to_a_deck_that_means_the_same(path):
    plan = Plan.of(read_deck(path))
    assert estimate(plan).memory < 8e9
    assert meaning(parse_deck(plan.resolved_text())) == {  # the resolved deck has the atoms of one frame, and no file
        key: value for key, value in plan.identity().items() if key != "frames"
    }


def test_scan_ranges():
    name, values = parse_scan("R=3.0:8.0:0.1")
    assert (name, len(values), values[2], values[-1]) == ("R", 51, 3.2, 8.0)
    assert parse_scan("R=4,4.5,6")[1] == [4, 4.5, 6]
    assert parse_scan("R=5:4:-0.4")[1] == [5, 4.6, 4.2, 4]
    for bad in ("R", "R=", "R=1:2", "R=1:2:0", "R=2:1:1", "R=0:1e300:1e-300", "R=1,1", "R=1,5:2:1", "R=nan"):
        with pytest.raises(InputError):
            parse_scan(bad)
