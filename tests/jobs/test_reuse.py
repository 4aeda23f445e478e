"""`--reuse`: what is taken, what is computed again, and that no number changes."""

import json
from unittest.mock import patch

import pytest
from reusing import TWO_ELECTRON, assert_same, counted_work, noted
from systems import INPUTS, deck_of, placed, warned

import xrsolve
from xrsolve.calculation.sites import Site

SPACE = {"select": [1, 2], "optimize": False}
PAIR = deck_of(
    "6-31g",
    {"geometry": "H 0 0 0; H 0.1 0.2 0.72", "active_space": SPACE},
    {"geometry": "H 2.7 0.1 0.2; H 3.3 0.6 0.3", "active_space": SPACE},
    dynamic_correlation=True,
    xr={"multiplicity": 1, "roots": 2},
)
AGGREGATE = PAIR | {"many_body": {"method": "excitons", "states": {"ions": 0, "triplet_pairs": False}}}
CRYSTAL = """data_hydrogen
_space_group_name_H-M_alt 'P 1 21/n 1'
_cell_length_a 4.1
_cell_length_b 4.6
_cell_length_c 3.7
_cell_angle_alpha 90
_cell_angle_beta 97
_cell_angle_gamma 90
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
H1 H 0.06 0.045 0.05
"""
# Another of the congruent groups may be solved, whose solver goes another way, and a transition's sign means nothing.
BY_CHANCE = ("iterations", "error_estimate", "transition_dipole")


def reused(deck, source, output=None, overrides=(), **comparison):
    """The result and the work of a run that reuses `source`, after a check against a run that does not."""
    with counted_work() as work:
        result = xrsolve.run(deck, output, overrides=overrides, reuse=source)
    assert_same(result, xrsolve.run(deck, overrides=overrides), **comparison)
    return result, +work


@pytest.fixture(scope="module")
def aggregate_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("aggregate") / "pair.h5"
    xrsolve.run(AGGREGATE, path)
    return path


def test_other_roots_and_another_method_make_no_integral_again(aggregate_file):
    result, work = reused(AGGREGATE, aggregate_file, overrides={"xr.roots": 3})
    assert work.keys() == {"point", "molecules"}
    assert noted(result, "reused 2 active spaces", "1 group", f"from {aggregate_file}")
    _, work = reused(PAIR, str(aggregate_file), overrides={"xr.roots": 4, "symmetry": False})
    assert work == {"point": 1}


def test_files_can_be_chained(aggregate_file, tmp_path):
    """The middle file takes its one point whole, and still has all that went into that."""
    with counted_work() as work:
        xrsolve.run(AGGREGATE | {"title": "again"}, tmp_path / "middle.h5", reuse=aggregate_file)
    assert not +work
    assert xrsolve.load(tmp_path / "middle.h5").title == "again"
    _, work = reused(AGGREGATE, tmp_path / "middle.h5", overrides={"dynamic_correlation": {"flow": 0.5}})
    assert work.keys() == {"point", "dressing", "molecules", "model states", "groups", TWO_ELECTRON}


ORBITALS = {"active spaces", "integrals", "dressing", "groups"}
NEAR_MISSES = {  # a change, the stages that must be computed again, and those that must not
    "moved": ({"fragments.1.translate": [1e-6, 0, 0]}, {"integrals", "dressing", "groups"}, {"active spaces"}),
    "stretched": ({"fragments.0.geometry": "H 0 0 0; H 0.1 0.2 0.720001"}, ORBITALS, set()),
    "basis": ({"basis": "3-21g"}, ORBITALS, set()),
    "fitting": ({"density_fitting": True}, ORBITALS, set()),
    "active orbitals": ({"fragments.0.active_space.select": [1, 3]}, ORBITALS, set()),
    "optimized": ({"fragments.0.active_space.optimize": True}, ORBITALS, set()),
    "averaged": ({"fragments.0.active_space.average": 2}, {"active spaces", "dressing", "groups"}, set()),
    "flow": ({"dynamic_correlation": {"flow": 0.7501}}, {"dressing", "groups"}, {"active spaces", "integrals"}),
    "ensemble": ({"dynamic_correlation": {"ensemble": "with-triplet"}}, {"dressing", "groups"}, {"active spaces"}),
    "undressed": ({"dynamic_correlation": False}, {"groups"}, {"active spaces", TWO_ELECTRON}),
    "filter": ({"solver.filter": 1e-8}, {"groups"}, {TWO_ELECTRON}),
    "tolerance": ({"solver.tolerance": 1e-8}, {"groups"}, {TWO_ELECTRON}),
    "singlets": ({"many_body.states.singlets": 2}, {"model states", "groups"}, {TWO_ELECTRON}),
    "ions": ({"many_body.states.ions": 1}, {"model states", "groups"}, {TWO_ELECTRON}),
    "triplets": ({"xr.multiplicity": 3}, {"groups"}, {TWO_ELECTRON}),
    "hole": ({"many_body.charge": 1, "xr.multiplicity": 2, "many_body.states.ions": 1}, {"groups"}, {TWO_ELECTRON}),
}


@pytest.mark.parametrize(
    "name",
    [name if name in ("moved", "filter") else pytest.param(name, marks=pytest.mark.slow) for name in NEAR_MISSES],
)
def test_a_near_miss_is_computed_again(aggregate_file, name):
    change, again, taken = NEAR_MISSES[name]
    _, work = reused(AGGREGATE, aggregate_file, overrides=change)
    assert again <= work.keys()
    assert not taken & work.keys()


def lone(geometry, basis, space=None, **keys):
    return deck_of(
        basis, {"geometry": geometry} | ({"active_space": space} if space else {"active_orbitals": 3}), **keys
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deck", "change", "again"),
    [
        (lone("Be 0 0 0", "6-31g*"), {"cartesian": True}, "scf orbitals"),
        (lone("Be 0 0 0", "6-31g"), {"fragments.0.charge": 1}, "scf orbitals"),
        (lone("Be 0 0 0", "6-31g"), {"fragments.0.multiplicity": 3}, "scf orbitals"),
        (lone("Be 0 0 0", "6-31g"), {"fragments.0.frozen_core": 0}, "integrals"),
        (lone("Mg 0 0 0", "lanl2dz"), {"ecp": "sbkjc"}, "scf orbitals"),
        (
            lone("O 0 0 0; H 0.96 0 0; H -0.24 0.93 0", "6-31g", SPACE | {"select": [5, 6]}, dynamic_correlation=True),
            {"dynamic_correlation": {"frozen_core": False}},
            "dressing",
        ),
    ],
    ids=["Cartesian", "charge", "spin", "frozen core", "core potential", "correlated core"],
)
def test_another_kind_of_molecule_is_computed_again(tmp_path, deck, change, again):
    earlier = xrsolve.run(deck, tmp_path / "earlier.h5")
    result, work = reused(deck, tmp_path / "earlier.h5", overrides=change)
    assert again in work
    assert abs(result.energy - earlier.energy) > 1e-6


@pytest.mark.slow
def test_an_integral_file_counts_by_its_contents(tmp_path):
    dump, text = tmp_path / "chain.fcidump", (INPUTS / "hubbard.fcidump").read_text()
    fragments = [{"orbitals": [1, 2], "electrons": 2}, {"orbitals": [3, 4], "electrons": 2}]
    deck = {"fcidump": str(dump), "fragments": fragments, "many_body": {"method": "excitons"}, "xr": {"roots": 2}}
    dump.write_text(text)
    xrsolve.run(deck, tmp_path / "earlier.h5")
    assert "groups" not in reused(deck, tmp_path / "earlier.h5", overrides={"xr.couplings": True})[1]
    dump.write_text(text.replace("-0.02 ", "-0.020001 "))
    assert {"point", "groups"} <= reused(deck, tmp_path / "earlier.h5")[1].keys()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["excitons", "increments"])
def test_a_crystallite_grows_without_solving_a_pair_again(tmp_path, method):
    (tmp_path / "h2.cif").write_text(CRYSTAL)

    def crystallite(cutoff=3.7, **size):
        fragment = {"structure": str(tmp_path / "h2.cif"), "active_space": SPACE | {"optimize": True}} | size
        roots = 3 if method == "excitons" else 1
        keys = {
            "many_body": {"method": method, "cutoff": cutoff, "bodies": 2},
            "xr": {"multiplicity": 1, "roots": roots},
        }
        return deck_of("6-31g", fragment, dynamic_correlation=True, **keys)

    def solved_pairs(result):
        return (result.many_body.groups if method == "excitons" else result.many_body.increments)["2"].computed

    stage = "groups" if method == "excitons" else "increments"
    first = xrsolve.run(crystallite(cells=[2, 2, 2]), tmp_path / "first.h5")
    # A ball lists its molecules by distance, and so meets other copies of the pairs first, and in other orders.
    for name, size in {"ball": {"radius": 5}, "block": {"cells": [3, 2, 3]}}.items():
        source = tmp_path / ("first.h5" if name == "ball" else "ball.h5")
        grown, work = reused(crystallite(**size), source, tmp_path / f"{name}.h5", tolerance=2e-7, ignored=BY_CHANCE)
        assert solved_pairs(grown) == solved_pairs(first) > 2
        assert not work.keys() & {stage, TWO_ELECTRON}
    wider, work = reused(crystallite(4.9, radius=5), tmp_path / "block.h5", tolerance=2e-7, ignored=BY_CHANCE)
    assert work[stage] == work["dressing"] == solved_pairs(wider) - solved_pairs(first) > 0
    if method == "excitons":
        more_states = {"many_body.states.singlets": 2}
        _, work = reused(
            crystallite(radius=5), tmp_path / "first.h5", None, more_states, tolerance=2e-7, ignored=BY_CHANCE
        )
        assert work[stage] == solved_pairs(first)
        assert not work.keys() & {"integrals", "dressing"}
        assert work[TWO_ELECTRON] == work["screening charges"]  # the new singlets of each lone molecule


@pytest.mark.slow
def test_degenerate_states_keep_their_mix_in_a_longer_chain_elsewhere(tmp_path):
    def chain(count, start):
        atoms = [f"He {start + 1.9 * k} {1.3 * k} {0.7 * k}" for k in range(count)]
        states = {"singlets": 2, "ions": 0, "triplet_pairs": False}
        keys = {
            "many_body": {"method": "excitons", "cutoff": 3, "states": states},
            "xr": {"multiplicity": 1, "roots": 5},
        }
        return deck_of("cc-pvdz", *atoms[::-1] if start else atoms, **keys)

    xrsolve.run(chain(3, 0), tmp_path / "short.h5")
    ignored = (*BY_CHANCE, "leading", "site_energies")  # which depend on that mix
    _, work = reused(chain(4, 17.3), tmp_path / "short.h5", tolerance=2e-7, ignored=ignored)
    assert not work.keys() & {"groups", "model states", "scf orbitals"}


@pytest.mark.parametrize(("bond", "dressings"), [(0.96, 2), (0.96001, 3)], ids=["exact copy", "nearly a copy"])
def test_a_turned_and_renumbered_copy_is_not_dressed_again(bond, dressings):
    water, space = "O 0 0 0; H 0 0 {}; H 0.98 0 -0.22", {"select": [4, 5, 6], "optimize": False}
    geometries = placed(water.format(0.96)), placed(water.format(bond), 3, (0.4, 3.3, 0.7), [2, 0, 1])
    deck = deck_of("sto-3g", *({"geometry": g, "active_space": space} for g in geometries), dynamic_correlation=True)
    deck["xr"] = {"multiplicity": 3, "roots": 2}
    with counted_work() as work:
        result = xrsolve.run(deck)
    assert work["dressing"] == dressings
    with patch.object(Site, "rotation_from", return_value=None):
        assert_same(result, xrsolve.run(deck), tolerance=1e-6, ignored=BY_CHANCE)


@pytest.mark.slow
def test_a_turned_copy_takes_the_active_space_of_either(tmp_path):
    copies = [
        {"geometry": placed("Li 0 0 0; H 0 0 1.6", seed, (6 * seed, 0, 0)), "active_space": {"select": [2, 3]}}
        for seed in (0, 1)
    ]
    for k, copy in enumerate(copies):
        xrsolve.run(deck_of("sto-3g", copy), tmp_path / f"{k}.h5")
        _, work = reused(deck_of("sto-3g", *copies), tmp_path / f"{k}.h5", tolerance=1e-6, ignored=BY_CHANCE)
        assert "active spaces" not in work


@pytest.mark.slow
def test_warnings_come_again_and_name_the_molecules_of_the_new_deck(tmp_path):
    corners = [(0, 0, 0), (2.6, 0, 0), (1.3, 2.3, 0)]
    molecules = [placed("H 0 0 -0.425; H 0 0 0.425", k, place) for k, place in enumerate(corners)]
    keys = {
        "many_body": {"method": "excitons", "states": {"triplet_pairs": False}},
        "xr": {"multiplicity": 1, "roots": 10},
    }
    earlier = xrsolve.run(deck_of("sto-3g", *molecules, **keys), tmp_path / "earlier.h5")
    result, work = reused(deck_of("sto-3g", "He 30 0 0", *molecules, **keys), tmp_path / "earlier.h5")
    assert work["groups"] == 3  # those with the helium
    assert warned(result, "an intruder")
    assert result.many_body.intruders != earlier.many_body.intruders

    cut_shell = lone("Be 0 0 0", "6-31g", SPACE | {"select": [2, 3]})
    stretched = "H 0 0 0; H 0 0 0.75; H 4 0 0; H 4 0 2.2"
    intruded = lone(stretched, "sto-3g", SPACE | {"select": [1, 4]}, dynamic_correlation=True)
    for deck, warning in [(cut_shell, "cuts a degenerate shell"), (intruded, "belong in the active")]:
        xrsolve.run(deck, tmp_path / "earlier.h5", force=True)
        result, work = reused(deck, tmp_path / "earlier.h5", overrides={"solver.filter": 1e-9}, tolerance=1e-6)
        assert not work.keys() & {"active spaces", "dressing"}
        assert warned(result, warning)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "stages"), [("increments", {"increments"}), ("xr2-ccsd", {"states", "pairs"})])
def test_a_larger_cutoff_costs_only_the_new_pairs(folder, method, stages):
    keys = {"many_body.method": method, "basis": "6-31g"}
    with counted_work() as before:
        xrsolve.run(folder / "cluster.yaml", folder / "near.h5", overrides=keys | {"many_body.cutoff": 3.0})
    _, work = reused(folder / "cluster.yaml", folder / "near.h5", folder / "all.h5", keys)
    assert "scf orbitals" not in work
    assert 0 < work[max(stages)] == 6 - before[max(stages)] < 6
    _, work = reused(folder / "cluster.yaml", folder / "all.h5", None, keys | {"many_body.cutoff": 30})
    assert not work.keys() & stages


@pytest.mark.slow
def test_counterpoise_and_the_correction_are_taken_and_ghosts_count(tmp_path):
    deck = PAIR | {"xr": {}, "correction": {"method": "ccsd", "basis": "cc-pvdz"}}
    xrsolve.run(deck, tmp_path / "plain.h5")
    _, work = reused(deck, tmp_path / "plain.h5", tmp_path / "ghosts.h5", {"counterpoise": True})
    assert (work["counterpoise"], work["dressing"], work["correction"]) == (2, 2, 4)  # all but the pair's two parts
    _, work = reused(deck, tmp_path / "ghosts.h5", None, {"counterpoise": True, "xr.couplings": True})
    assert work == {"point": 1}
    _, work = reused(deck, tmp_path / "ghosts.h5", None, {"counterpoise": True, "dynamic_correlation": {"flow": 1}})
    assert (work["counterpoise"], work["correction"]) == (2, 3)  # not those in the large basis


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "excitons"])
def test_one_molecule_in_parts(tmp_path, method):
    whole = {
        "geometry": "H 0 0 0; H 0.78 0 0; H 2.4 0.3 0; H 3.15 0.5 0.2",
        "active_space": SPACE | {"select": [1, 2, 3, 4]},
    }
    deck = PAIR | {"whole": whole, "fragments": [{"atoms": [1, 2]}, {"atoms": [3, 4]}], "many_body": {"method": method}}
    xrsolve.run(deck, tmp_path / "earlier.h5")
    _, work = reused(deck, tmp_path / "earlier.h5", overrides={"xr.roots": 3})
    assert not work.keys() & {"molecule", "groups", TWO_ELECTRON}
    _, work = reused(deck, tmp_path / "earlier.h5", overrides={"dynamic_correlation": {"flow": 1}})
    assert (work["molecule"], work["integrals"], work["dressing"]) == (0, 0, 1)
    _, work = reused(deck, tmp_path / "earlier.h5", overrides={"fragments": [{"atoms": [3, 4]}, {"atoms": [1, 2]}]})
    assert work["molecule"] == 1


def test_unconverged_work_is_never_taken(tmp_path):
    deck = deck_of("6-31g", "H 0 0 0; H 0.1 0.2 -0.72", "He 0.4 0 2", many_body={"method": "increments"})
    failed = xrsolve.run(deck, tmp_path / "cut.h5", overrides={"solver.max_iterations": 1})
    result, work = reused(deck, tmp_path / "cut.h5")
    assert (failed.converged, result.converged) == (False, True)
    assert (work["increments"], work["scf orbitals"]) == (1, 0)


def test_a_longer_scan_takes_the_points_of_several_files(folder):
    deck, values = folder / "deck.yaml", [2.4, 2.5, 3.0, 3.5]
    (earlier,) = xrsolve.scan(deck, "R", [3.5, 9], folder / "task.h5", index=0)
    xrsolve.run(deck, folder / "single.h5")
    with counted_work() as work:
        points = xrsolve.scan(
            deck, "R", values, folder / "long.h5", reuse=(folder / f"{n}.h5" for n in ("task", "single"))
        )
    assert +work == {"point": 2, TWO_ELECTRON: work[TWO_ELECTRON]}
    assert [point.energy for point in points] == pytest.approx(
        [p.energy for p in xrsolve.scan(deck, "R", values)], abs=1e-9
    )
    assert (points[3].index, points[3].energy) == (3, earlier.energy)
    assert noted(points[2], "reused 1 point from", "single.h5")
    assert xrsolve.load(folder / "long.h5").points == points.points
    assert xrsolve.densities(folder / "long.h5", index=3).one.trace() == pytest.approx(4)


@pytest.mark.slow
def test_a_point_of_a_deforming_scan_depends_on_where_that_began(tmp_path):
    deck = json.loads(json.dumps(PAIR).replace("0.72", "R"))
    xrsolve.scan(deck, "R", [0.7, 0.8], tmp_path / "short.h5")
    for values, overrides, points, spaces in [
        ([0.7, 0.8, 0.9], {}, 1, 1),
        ([0.6, 0.7, 0.8], {}, 3, 3),
        ([0.7, 0.8], {"xr.roots": 3}, 2, 0),
    ]:
        with counted_work() as work:
            found = xrsolve.scan(deck, "R", values, overrides=overrides, reuse=tmp_path / "short.h5")
        assert (work["point"], work["active spaces"]) == (points, spaces)
        for point, expected in zip(found, xrsolve.scan(deck, "R", values, overrides=overrides)):
            assert point.energies == pytest.approx(expected.energies, abs=1e-7, rel=0)
