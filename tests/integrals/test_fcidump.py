"""FCIDUMP files in, and FCIDUMP and Molden files out."""

import bz2
import gzip
import lzma
import re
import shutil

import numpy as np
import pytest
import scipy.linalg
from commands import xrsolve_command
from pyscf import ao2mo, fci, gto, scf
from pyscf.tools import fcidump, molden
from systems import DATA, ETHYLENE, FORMALDEHYDE, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.integrals.fcidump import parse_fcidump

FRAGMENTS = [{"orbitals": "1-3", "electrons": 4}, {"orbitals": [4, 5], "electrons": 2}]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A folder with out.h5, out.fcidump and out.molden, and the result."""
    folder = tmp_path_factory.mktemp("exported")
    first = {"geometry": placed(FORMALDEHYDE, 2, (0.3, 0.2, 3.6)), "active_space": {"select": "7-9", "optimize": False}}
    deck = deck_of({"O": "6-31g*", "default": "sto-3g"}, first, {"geometry": ETHYLENE, "active_space": "pi"})
    result = xrsolve.run(deck | {"cartesian": True, "xr": {"roots": 5}}, folder / "out.h5")
    xrsolve_command(folder, "export", "out.h5", "--fcidump", "out.fcidump", "--molden", "out.molden")
    return folder, result


def pyscf_energies(path, roots):
    data = fcidump.read(str(path), verbose=False)
    electrons = (data["NELEC"] + data["MS2"]) // 2, (data["NELEC"] - data["MS2"]) // 2
    solver = fci.direct_spin1.FCI().set(pspace_size=1000)
    return np.atleast_1d(
        solver.kernel(data["H1"], data["H2"], data["NORB"], electrons, ecore=data["ECORE"], nroots=roots)[0]
    )


def run_text(tmp_path, text, fragments=FRAGMENTS, **keys):
    (tmp_path / "given").write_text(text)
    return xrsolve.run({"fcidump": tmp_path / "given", "fragments": fragments, **keys})


def test_pyscf_reads_back_the_energies_and_orbitals(exported):
    folder, result = exported
    assert result.energies == pytest.approx(pyscf_energies(folder / "out.fcidump", 5), abs=MICRO, rel=0)
    mole, _, orbitals, occupations, *_ = molden.load(str(folder / "out.molden"))
    assert occupations == pytest.approx(
        sum((part.active_space["occupations"] for part in result.fragments), []), abs=1e-5
    )
    stored, overlap = xrsolve.load_arrays(folder / "out.h5", member="fragments/0/orbitals"), mole.intor("int1e_ovlp")
    np.testing.assert_allclose((orbitals.T * np.diag(overlap) ** 0.5)[:3, : len(stored)], stored.T[-3:], atol=1e-9)
    np.testing.assert_allclose(np.diag(orbitals.T @ overlap @ orbitals), 1, atol=1e-9)


def test_a_point_of_an_old_scan_is_exported(tmp_path):
    path = shutil.copy(DATA / "version1.h5", tmp_path / "old.h5")
    with pytest.raises(xrsolve.InputError, match="--index"):
        xrsolve.export(path, fcidump=tmp_path / "out")
    with pytest.raises(xrsolve.InputError, match="different names"):
        xrsolve.export(path, fcidump=path, index=1)
    xrsolve.export(path, fcidump=tmp_path / "out", molden=tmp_path / "orbitals", index=1)
    assert pyscf_energies(tmp_path / "out", 1)[0] == pytest.approx(xrsolve.load(path)[1].references["fci"], abs=1e-8)
    assert molden.load(str(tmp_path / "orbitals"))[3].sum() == pytest.approx(3, abs=1e-4)


def test_a_dump_gives_the_same_roots_in_any_order_of_its_orbitals(exported, tmp_path):
    folder, original = exported
    fragments = [{"orbitals": [5, 4], "electrons": 2}, {"orbitals": "3, 1-2", "electrons": 4}]
    deck = {"fcidump": folder / "out.fcidump", "fragments": fragments, "xr": {"roots": 5}, "references": ["fci"]}
    result = xrsolve.run(deck, tmp_path / "out.h5")
    assert result.energies == pytest.approx(pyscf_energies(folder / "out.fcidump", 5), abs=MICRO, rel=0)
    assert result.references["fci"] == pytest.approx(original.energy, abs=MICRO)
    assert [root.character["local"] for root in result.roots] == pytest.approx(
        [root.character["local"] for root in original.roots], abs=0.01
    )
    assert (result.interaction_energy, result.roots[1].dipole, result.roots[1].oscillator_strength) == (None,) * 3
    assert not result.warnings
    assert xrsolve.run(deck, tmp_path / "out.h5", resume=True) == result
    assert " nan" not in xrsolve_command(tmp_path, "show", "out.h5").stdout
    xrsolve_command(tmp_path, "plot", "out.h5")


def as_molpro(text):
    body = re.sub(
        r"(?m)^ *(\S+)", lambda value: f"{float(value[1]):.16E}".replace("E", "D"), text.partition("&END\n")[2]
    )
    return " &FCI NORB=  5,NELEC=  6,MS2= 0,\n  ORBSYM=1,1,1,\n 1,1\n  ISYM=1,\n /\n" + body


def as_psi4(text):
    *integrals, constant = text.partition("&END\n")[2].splitlines()
    header = "&FCI\nNORB=5,\nNELEC=6,\nMS2=0,\nUHF=.FALSE.,\nORBSYM=1,1,1,1,1,\nISYM=1,\n&END"
    return "\n".join([header, *integrals, "-0.51E+00 1 0 0 0", "0.3 5 0 0 0", constant])


def as_complex(text, form="({}, 0.0)"):
    return re.sub(r"(?m)^ *(-?[0-9]\S*) ", lambda value: form.format(value[1]) + " ", text)


@pytest.mark.parametrize(
    "dialect",
    [
        as_molpro,
        as_psi4,
        str.lower,
        lambda text: text.replace("\n &END", " IGENERAL=1 /"),
        lambda text: "# by hand\n" + text.replace("\n", " ! H2/He &END\n"),
        as_complex,
        lambda text: as_complex(text, "{} 0.0"),
    ],
)
def test_dialects(exported, dialect):
    text = (exported[0] / "out.fcidump").read_text()
    for parsed, original in zip(*(vars(parse_fcidump(form).integrals).values() for form in (dialect(text), text))):
        np.testing.assert_allclose(parsed, original, atol=1e-14)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace("ISYM", "UHF=.TRUE., ISYM"), "unrestricted"),
        (lambda text: text.replace("ISYM", "IUHF=1, ISYM"), "unrestricted"),
        (lambda text: text + text.partition("&END")[2], "unrestricted"),
        (lambda text: text + "0.5 1 2 1 1", "two values"),
        (lambda text: as_complex(text, "({}, 0.1)"), "integrals are complex"),
        (lambda text: text.rstrip().rpartition("\n")[0], "add the line '0.0 0 0 0 0'"),
        (lambda text: text + "0.5 6 1 1 1", "index 6"),
        (lambda text: text.replace("&END\n", "&END\n\n0.5 1 x 1 1\n"), "line 6: '0.5 1 x 1 1'"),
        (lambda text: text.replace("NELEC", "N"), "NELEC"),
    ],
)
def test_bad_files_are_refused(exported, tmp_path, spoil, cause):
    with pytest.raises(xrsolve.InputError, match=cause):
        run_text(tmp_path, spoil((exported[0] / "out.fcidump").read_text()))


def dump_of(one_body, two_body, header=""):
    """With every integral that is not zero."""
    lines = [f"&FCI NORB={len(one_body)}, NELEC=2, {header} /"]
    for tensor in (two_body, one_body):
        lines += [f"{tensor[*k]:.14f} " + " ".join(map(str, [*k + 1, 0, 0][:4])) for k in np.argwhere(tensor)]
    return "\n".join([*lines, "0.0 0 0 0 0"])


@pytest.fixture(scope="module")
def helium():
    """He in 6-311G**, as its s and p orbitals' h and (pq|rs), and PySCF's FCI energy."""
    field = scf.RHF(gto.M(atom="He", basis="6-311g**", symmetry=True, verbose=0)).run()
    orbitals = np.hstack([field.mo_coeff[:, field.get_orbsym() == 0], np.eye(6)[:, 3:]])
    two_body = ao2mo.restore(1, ao2mo.full(field.mol, orbitals), 6).round(13)
    return (orbitals.T @ field.get_hcore() @ orbitals).round(13), two_body, fci.FCI(field).kernel()[0]


HALVES = [{"orbitals": "1-3", "electrons": 2}, {"orbitals": "4-6", "electrons": 0}]


@pytest.mark.parametrize("header", ["SYMLZ=0,0,0,1,-1,0,", "IGENERAL=1,"])
def test_complex_orbitals_with_real_integrals(helium, tmp_path, header):
    turn = scipy.linalg.block_diag(np.eye(3), np.array([[1, 1], [1j, -1j]]) / np.sqrt(2), 1)
    two_body = np.einsum("ijkl,ip,jq,kr,ls->pqrs", helium[1], turn.conj(), turn, turn.conj(), turn).real.round(13)
    result = run_text(tmp_path, dump_of(helium[0], two_body, header), HALVES, references=["fci"])
    assert (result.energy, result.references["fci"]) == pytest.approx((helium[2],) * 2, abs=1e-7)


def test_the_physicists_order_is_recognized(helium, tmp_path):
    text = dump_of(helium[0], helium[1].transpose(0, 2, 1, 3))
    for notation in ("auto", "physicists"):
        result = run_text(tmp_path, text, HALVES, fcidump_notation=notation)
        assert result.energy == pytest.approx(helium[2], abs=1e-7)
        assert warned(result, "physicists' order") == (notation == "auto")


def test_a_model_with_exchange_alone_keeps_the_chemists_order():
    dump = parse_fcidump("&FCI NORB=2, NELEC=2 /\n4 1 1 1 1\n0.5 2 1 2 1\n-1 2 1 0 0\n0 0 0 0 0")
    assert (dump.integrals.two_body[0, 1, 1, 0], dump.integrals.two_body[0, 0, 1, 1]) == (0.5, 0)
    assert "fcidump_notation" in dump.doubts[0]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(exported, tmp_path, module):
    packed, deck = module.compress((exported[0] / "out.fcidump").read_bytes()), {"fragments": FRAGMENTS}
    (tmp_path / "whole").write_bytes(packed)
    (tmp_path / "cut").write_bytes(packed[:-30])
    assert xrsolve.run(deck | {"fcidump": tmp_path / "whole"}).energy == pytest.approx(exported[1].energy, abs=MICRO)
    with pytest.raises(xrsolve.InputError, match="compressed, and truncated"):
        xrsolve.run(deck | {"fcidump": tmp_path / "cut"})


def test_a_file_cut_anywhere_is_refused(exported):
    text = (exported[0] / "out.fcidump").read_text().rstrip()
    for length in [*range(0, len(text), 37), *range(len(text) - 80, len(text))]:
        with pytest.raises(ValueError, match="truncated"):
            parse_fcidump(text[:length])


@pytest.mark.parametrize(
    ("second", "keys", "cause"),
    [
        ({"orbitals": "3-5"}, {}, "orbital 3 is in fragment 0 too"),
        ({"orbitals": [4]}, {}, "orbital 5 is in no fragment"),
        ({"orbitals": "4-6"}, {}, "NORB = 5"),
        ({"electrons": 1}, {}, "NELEC = 6"),
        ({"electrons": 6}, {}, "cannot be in 2 orbitals"),
        ({"geometry": "He 0 0 0"}, {}, "no atoms"),
        ({}, {"counterpoise": True}, "no atoms"),
        ({}, {"many_body": {"method": "increments"}}, "use direct"),
    ],
)
def test_bad_partitions_are_refused(exported, tmp_path, second, keys, cause):
    with pytest.raises(xrsolve.InputError, match=cause):
        run_text(tmp_path, (exported[0] / "out.fcidump").read_text(), [FRAGMENTS[0], FRAGMENTS[1] | second], **keys)


def test_doubtful_partitions_are_named_and_still_exact(exported, tmp_path):
    fragments = [{"orbitals": [1, 2, 4], "electrons": 4}, {"orbitals": [3, 5], "electrons": 2}]
    result = run_text(tmp_path, (exported[0] / "out.fcidump").read_text().replace("MS2=0", "MS2=2"), fragments)
    assert result.energy == pytest.approx(exported[1].energy, abs=MICRO)
    assert warned(result, "orbitals 4 and 5", "localized")
    assert warned(result, "MS2 = 2")


def test_molden_files_name_atoms_with_core_potentials(tmp_path):
    iodide = {"geometry": "I 0 0 0", "charge": -1, "frozen_core": 9, "active_orbitals": 4}
    xrsolve.run(deck_of({"I": "def2-svp", "He": "sto-3g"}, "He 0 0 4", iodide), tmp_path / "out.h5")
    xrsolve.export(tmp_path / "out.h5", molden=tmp_path / "out.molden")
    text = (tmp_path / "out.molden").read_text()
    assert re.findall(r"^([A-Z][a-z]?) +(\d) +(\d+) ", text, re.MULTILINE) == [("He", "1", "2"), ("I", "2", "53")]
    assert text.count("[core]\n2 : 28\n") == 1
    assert molden.load(str(tmp_path / "out.molden"))[3].sum() == pytest.approx(10)
