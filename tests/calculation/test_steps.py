"""The seams of a calculation: a step on the Hamiltonian, and a stage that is saved and reused."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from pyscf import fci, gto, scf
from systems import MICRO

import xrsolve
from xrsolve.calculation.checkpoints import Checkpoints, Stage
from xrsolve.calculation.keys import label_of_arrays
from xrsolve.calculation.pieces import PieceResult
from xrsolve.calculation.preparation import active_spaces, one_molecule
from xrsolve.numerics.arrays import Array

FIELD = np.array([0.01, -0.02, 0.015])
FIRST, SECOND = "H 0 0 0; H 0.1 0.2 0.75", "H 2.3 0.1 0.2; H 2.9 0.6 0.3"


@dataclass(frozen=True)
class ElectricField:
    """A step that xrsolve does not have: H - F . mu."""

    def __call__(self, workspace, system):
        molecule, orbitals = system.basis.molecule, system.orbitals
        mole = gto.M(atom=list(zip(molecule.symbols, molecule.coordinates)), unit="bohr", basis="sto-3g")
        one_body = system.valence.one_body + orbitals.T @ np.tensordot(FIELD, mole.intor("int1e_r"), 1) @ orbitals
        constant = system.valence.constant - FIELD @ (mole.atom_charges() @ mole.atom_coords())
        return replace(system, valence=replace(system.valence, constant=constant, one_body=one_body))


def fci_in_the_field(geometry):
    mole = gto.M(atom=geometry, basis="sto-3g", verbose=0)
    field = scf.RHF(mole)
    one_body = field.get_hcore() + np.tensordot(FIELD, mole.intor("int1e_r"), 1)
    field.get_hcore = lambda *_: one_body
    return fci.FCI(field.run()).kernel()[0] - FIELD @ (mole.atom_charges() @ mole.atom_coords())


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("separate molecules", "direct"),
        ("separate molecules", "increments"),
        ("one molecule", "direct"),
        ("one molecule", "excitons"),
    ],
)
def test_one_entry_in_the_list_of_steps_reaches_every_source_and_method(monkeypatch, kind, method):
    for module in (active_spaces, one_molecule):
        monkeypatch.setattr(module, "steps_of", lambda plan: (ElectricField(),))
    deck = {"basis": "sto-3g", "integrals": "pyscf", "many_body": {"method": method}}
    if kind == "one molecule":
        deck["whole"] = {"geometry": f"{FIRST}; {SECOND}", "active_space": {"select": [1, 2, 3, 4], "optimize": False}}
        deck["fragments"] = [{"atoms": [1, 2]}, {"atoms": [3, 4]}]
    else:
        deck["fragments"] = [{"geometry": FIRST}, {"geometry": SECOND}]
    result = xrsolve.run(deck)
    assert result.energy == pytest.approx(fci_in_the_field(f"{FIRST}; {SECOND}"), abs=MICRO, rel=0)
    if kind == "separate molecules":
        alone = [fci_in_the_field(geometry) for geometry in (FIRST, SECOND)]
        assert [fragment.energy for fragment in result.fragments] == pytest.approx(alone, abs=1e-9, rel=0)


@dataclass(frozen=True, eq=False)
class Squared(PieceResult):
    values: Array


def test_a_stage_is_computed_again_only_for_another_key_or_after_a_failure():
    stage, checkpoints, computed = Stage("squares", Squared), Checkpoints({}), []

    def squares(*values, converged=True):
        def compute():
            computed.append(values)
            return Squared(np.square(values), converged=converged)

        return checkpoints.saved_or_computed(stage, label_of_arrays(values), compute).values.tolist()

    assert squares(0.0, 2.0) == squares(-1e-12, 2.0) == [0, 4]
    assert len(computed) == 1
    squares(0.0, 2.000001, converged=False)
    squares(0.0, 2.000001)
    squares(0.0, 2.000001)
    assert len(computed) == 3
