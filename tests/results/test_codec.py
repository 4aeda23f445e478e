"""Dataclasses through JSON and HDF5 and back, and the parts of a result that are dicts too."""

import copy
import json
import pickle
from dataclasses import dataclass, field

import numpy as np
import pytest
import yaml
from systems import DATA

import xrsolve
from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array
from xrsolve.results.codec import Tree, as_tree, restored
from xrsolve.results.hdf5 import read_tree, reading, write_tree, writing
from xrsolve.results.sections import ActiveSpace, ManyBodyReport, XR2Report
from xrsolve.xr.orders import Order


@dataclass
class Inner:
    matrix: Array
    shift: float


@dataclass
class Outer:
    by_sector: dict[Sector, Inner]
    listed: list[Inner]
    by_flow: dict[float, Array]
    energies: dict[Order, list[float]]
    counts: list[dict[int, int]]
    report: ManyBodyReport | None
    anything: Tree
    names: tuple[str, ...] = ("a",)
    absent: Array | None = None
    empty: dict[str, Array] = field(default_factory=dict)


def test_every_kind_of_field_comes_back_from_a_file(tmp_path):
    random = np.random.default_rng(0)
    value = Outer(
        by_sector={(12, 1): Inner(random.random((2, 3)), 0.1)},
        listed=[Inner(random.random(2), k / 3) for k in range(12)],
        by_flow={0.5: random.random(3)},
        energies={0: [np.float64(1 / 3)], "exact": [-np.inf]},
        counts=[{1: np.int64(2), -1: 3}],
        report=XR2Report(method="xr2-fci", pairs=3, computed=2),
        anything={"deep": {"text": "[not JSON"}},
        names=("é", "b"),
    )
    with writing(tmp_path / "file.h5") as file:
        write_tree(file, as_tree(value))
    with reading(tmp_path / "file.h5") as file:
        back = restored(Outer, read_tree(file))
    np.testing.assert_equal(vars(back.by_sector[12, 1]), vars(value.by_sector[12, 1]))
    np.testing.assert_equal([vars(item) for item in back.listed], [vars(item) for item in value.listed])
    np.testing.assert_equal(back.by_flow, value.by_flow)
    for name in ("energies", "counts", "report", "anything", "names", "absent", "empty"):
        assert getattr(back, name) == getattr(value, name)
    assert isinstance(back.report, XR2Report)


def test_a_checkpoint_of_format_3_has_its_plain_fields_in_a_summary():
    back = restored(Inner, {"matrix": np.eye(2), "summary": json.dumps({"shift": 2.5, "converged": True})})
    assert back.shift == 2.5
    assert back.matrix.tolist() == [[1, 0], [0, 1]]


def test_a_section_serves_scripts_as_the_dict_that_releases_gave():
    space = ActiveSpace(electrons=2, orbitals=2, average=1, occupations=[1.9, 0.1])
    plain = {"electrons": 2, "orbitals": 2, "average": 1, "occupations": [1.9, 0.1]}
    assert space == plain
    assert repr(space) == repr(plain)
    assert json.loads(json.dumps(space)) == yaml.safe_load(yaml.safe_dump(space)) == plain
    for twin in (pickle.loads(pickle.dumps(space)), copy.deepcopy(space)):
        assert twin == plain
        assert twin.orbitals == 2


@pytest.mark.parametrize("version", [1, 2, 4])
def test_all_fields_of_a_release_s_file_come_back(version):
    with reading(DATA / f"version{version}.h5") as file:
        stored = [json.loads(read_tree(point["summary"])) for point in file["points"].values()]

    def contains(new, old):
        if isinstance(old, dict):
            return all(contains(new.get(key), value) for key, value in old.items())
        return len(new) == len(old) and all(map(contains, new, old)) if isinstance(old, list) else new == old

    assert contains([point.to_dict() for point in xrsolve.load(DATA / f"version{version}.h5")], stored)
