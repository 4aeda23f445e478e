"""The deck's key `scf`, and the checkpoints of an SCF that is stopped."""

import json
import re
import signal

import numpy as np
import pytest
from commands import signalled_at, xrsolve_command
from pyscf import gto, scf
from pyscf.tools import molden
from systems import MICRO, deck_of, placed

import xrsolve
from xrsolve.integrals import convergence

AMINO = "N 0 0 0; H 0.82 0.62 0; H -0.74 0.62 0"  # its two lowest doublets have other symmetries
OPEN_SHELL = {"multiplicity": 2, "active_space": {"select": "open", "optimize": False}}


def excited_doublet(geometry, basis, method=scf.ROHF):
    """PySCF's SCF of NH2 with the unpaired electron in the plane, which no default guess gives."""
    mole = gto.M(atom=geometry, basis=basis, spin=1, symmetry="Cs", verbose=0)
    return method(mole).run(irrep_nelec={"A'": (4, 3), 'A"': (1, 1)}, conv_tol=1e-11)


def amino_deck(geometry=AMINO, **keys):
    return deck_of("6-31g", {"geometry": geometry, **OPEN_SHELL, "scf": keys}, integrals="pyscf")


def first_cycles(deck, monkeypatch):
    """The result of a deck, and the energies of the determinants that its SCF evaluates, in their order."""
    energies, original = [], scf.hf.SCF.energy_tot

    def recorded(*arguments, **keys):
        energies.append(original(*arguments, **keys))
        return energies[-1]

    with monkeypatch.context() as patch:
        patch.setattr(scf.hf.SCF, "energy_tot", recorded)
        return xrsolve.run(deck), energies


@pytest.mark.parametrize(
    ("basis", "method", "tolerance"),
    [("6-31g", scf.ROHF, 1e-7), ("cc-pvdz", scf.ROHF, 0.02), ("6-31g", scf.UHF, 0.002)],
)
def test_the_scf_starts_from_a_molden_file(tmp_path, monkeypatch, basis, method, tolerance):
    """The file's molecule lies otherwise, has its atoms in another order, and is in a state 50 mEh above the lowest."""
    molden.from_scf(excited_doublet(AMINO, basis, method), tmp_path / "start.molden")
    deck = amino_deck(placed(AMINO, 7, order=slice(None, None, -1)), guess=str(tmp_path / "start.molden"))
    result, energies = first_cycles(deck, monkeypatch)
    assert energies[0] == pytest.approx(excited_doublet(AMINO, "6-31g").e_tot, abs=tolerance, rel=0)
    lowest = scf.ROHF(gto.M(atom=AMINO, basis="6-31g", spin=1, verbose=0)).run(conv_tol=1e-11).e_tot
    assert result.energy == pytest.approx(lowest, abs=MICRO, rel=0)  # the start is a saddle point


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[: text.index("[MO]")], r"no section \[MO\]"),
        (lambda text: text.replace("Occup=    2.0", "Occup=    0.0"), "hold 1 electrons, and the fragment has 9"),
        (lambda text: re.sub(r"(?m)^N( +1 +)7", r"O\g<1>8", text), "has the atoms H2 O1"),
        (lambda text: re.sub(r"(?m)^( +1 +)0\.99", r"\g<1>0.59", text), "not orthonormal"),
        (lambda text: text.replace("[GTO]", "[GTO]\n1 0\n s two"), "cannot be read as a Molden file"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, edit, message):
    path = tmp_path / "start.molden"
    molden.from_scf(excited_doublet(AMINO, "6-31g"), path)
    path.write_text(edit(path.read_text()))
    with pytest.raises(xrsolve.InputError, match=message):
        xrsolve.run(amino_deck(guess=str(path)))


def test_a_level_shift_changes_the_way_and_not_the_result(monkeypatch):
    (plain, fast), (shifted, slow) = (
        first_cycles(amino_deck(**keys), monkeypatch) for keys in ({}, {"level_shift": 2})
    )
    assert slow[1] > fast[1] + 1e-3
    assert shifted.energy == pytest.approx(plain.energy, abs=1e-9, rel=0)


def test_a_negative_level_shift_is_refused():
    with pytest.raises(xrsolve.InputError, match="from 0 to 10"):
        xrsolve.run(amino_deck(level_shift=-1))


@pytest.mark.parametrize("number", ["SIGTERM", "SIGKILL"])
@pytest.mark.parametrize("keys", [OPEN_SHELL, {"multiplicity": 2}], ids=["active space", "all orbitals"])
def test_a_stopped_scf_goes_on_from_its_last_cycle(tmp_path, number, keys):
    deck = deck_of("sto-3g", {"geometry": AMINO, **keys}, integrals="pyscf")
    (tmp_path / "deck.yaml").write_text(json.dumps(deck))
    always = "import xrsolve.calculation.systems.saved_scf as saved; saved.SAVING_SECONDS = 0" * (number == "SIGKILL")
    stopped = signalled_at(f"{convergence.__name__}._has_stalled", 5, number, always)
    status = -signal.SIGKILL if number == "SIGKILL" else 128 + signal.SIGTERM
    xrsolve_command(tmp_path, "run", "deck.yaml", prefix=stopped, status=status)
    resumed = xrsolve_command(tmp_path, "run", "deck.yaml", "--resume", "--json")
    assert "the SCF goes on from its saved orbitals" in resumed.stderr
    np.testing.assert_allclose(json.loads(resumed.stdout)["energy"], xrsolve.run(deck).energy, atol=1e-8, rtol=0)
