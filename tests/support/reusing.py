"""What the tests of `--reuse` share: a count of the work that a job does, and a comparison of whole results."""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import pytest
from pyscf import gto

from xrsolve.calculation.checkpoints import Checkpoints
from xrsolve.jobs import job

TWO_ELECTRON = "two-electron integrals"


@contextmanager
def counted_work():
    """Yield counts of the computed pieces by stage, of points, and of the calls for PySCF's repulsion integrals."""
    counts = Counter()
    save, intor, solve_point = Checkpoints.save, gto.Mole.intor, job.solve_point

    def counted_save(self, stage, *arguments, **keys):
        counts[stage.name] += stage.name not in ("representatives", "solver")
        return save(self, stage, *arguments, **keys)

    def counted_intor(self, name, *arguments, **keys):
        counts[TWO_ELECTRON] += name.startswith("int2e")
        return intor(self, name, *arguments, **keys)

    def counted_point(*arguments):
        counts["point"] += 1
        return solve_point(*arguments)

    with (
        patch.object(Checkpoints, "save", counted_save),
        patch.object(gto.Mole, "intor", counted_intor),
        patch.object(job, "solve_point", counted_point),
    ):
        yield counts


def assert_same(found, expected, tolerance=1e-8, ignored=()):
    """Check that two results agree in all their fields, but for their times, their notes and any that are `ignored`."""

    def leaves(value, place=""):
        if isinstance(value, dict):
            items = [(name, item) for name, item in value.items() if name not in ("seconds", "notes", *ignored)]
        elif isinstance(value, list):
            items = enumerate(value)
        else:
            return {place: value}
        return {path: leaf for name, item in items for path, leaf in leaves(item, f"{place}/{name}").items()}

    found, expected = leaves(found.to_dict()), leaves(expected.to_dict())
    assert found.keys() == expected.keys()
    for place, value in expected.items():
        assert found[place] == (pytest.approx(value, abs=tolerance, rel=0) if isinstance(value, float) else value), (
            place
        )


def noted(result, *words):
    """Whether one of a result's notes has all these words."""
    return any(all(word in note for word in words) for note in result.notes)
