"""`many_body.polarization`: the molecules' response, the ions of a crystal, and a chromophore in many waters.

    python benchmarks/polarization.py response
    python benchmarks/polarization.py ions CRYSTAL.cif [CRYSTAL.cif ...]
    python benchmarks/polarization.py solvent | cutoffs

docs/how-to/benchmark-data.md tells where to get the crystals. The waters are those of `water_box.py`.
"""

import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from measure import INPUTS, deck_file, header, reusing, row, warm_up, xrsolve
from pyscf import gto, scf
from pyscf.scf import cphf
from water_box import as_xyz, snapshots

from xrsolve import run
from xrsolve.results.units import ELECTRONVOLTS

MOLECULES = {
    "Water": "O 0 0 0; H 0.757 0.586 0; H -0.757 0.586 0",
    "Formaldehyde": "C 0 0 -0.603; O 0 0 0.605; H 0 0.9347 -1.182; H 0 -0.9347 -1.182",
    "Hydrogen sulfide": "S 0 0 0; H 0.96 0.93 0; H -0.96 0.93 0",
    "Butadiene": "\n".join((INPUTS / "butadiene_a.xyz").read_text().splitlines()[2:]),
}
RADII = 12, 15, 18, 21  # angstrom, of the spheres that are cut from a crystal


def coupled_polarizability(geometry):
    """The polarizability tensor in def2-SVPD, from PySCF's solver of the coupled Hartree-Fock equations."""
    field = scf.RHF(gto.M(atom=geometry, basis="def2-svpd", verbose=0)).run()
    occupied, virtual = field.mo_coeff[:, field.mo_occ > 0], field.mo_coeff[:, field.mo_occ == 0]
    dipoles, response = virtual.T @ field.mol.intor("int1e_r") @ occupied, field.gen_response(hermi=1)

    def induced(rotations):
        densities = 2 * virtual @ rotations.reshape(-1, *dipoles.shape[1:]) @ occupied.T
        return virtual.T @ response(densities + densities.transpose(0, 2, 1)) @ occupied

    return -4 * np.tensordot(
        dipoles, cphf.solve(induced, field.mo_energy, field.mo_occ, dipoles, verbose=0)[0], ((1, 2), (1, 2))
    )


def response():
    """The principal polarizabilities of our modes against PySCF's."""
    header("Molecule", "Ours / bohr³", "PySCF", "Largest error")
    for name, geometry in MOLECULES.items():
        fragments = [{"name": "it", "geometry": geometry}, {"geometry": "He 0 0 30"}]
        deck = {"basis": "sto-3g", "fragments": [fragment | {"active_space": "empty"} for fragment in fragments]}
        report = run(deck | {"many_body": {"method": "increments"}}).many_body.polarization
        ours, theirs = map(np.linalg.eigvalsh, (report.polarizability["it"], coupled_polarizability(geometry)))
        row(name, ours.round(2), theirs.round(2), f"{np.abs(ours / theirs - 1).max():.2%}")


def ions(*paths):
    """What a hole and an electron gain together in spheres of a crystal, and the limit of a line in 1 / radius."""
    header("Crystal", *(f"{radius} Å: eV (molecules)" for radius in RADII), "Limit / eV", "Polarizability / Å³")
    space = {"select": "pi", "electrons": 4, "orbitals": 4, "optimize": False}
    # These energies are the classical model's, so no pair needs solving.
    many_body = {"method": "excitons", "cutoff": 1, "polarization": True, "states": {"singlets": 0, "triplets": 0}}
    for path in paths:
        counts, energies = [], []
        with reusing() as (solve, _):
            for radius in RADII:
                fragment = {"structure": str(Path(path).resolve()), "radius": radius, "active_space": space}
                deck = {"basis": "6-31g*", "dynamic_correlation": True, "fragments": [fragment]}
                result = solve(deck | {"many_body": many_body})
                report = result.many_body.polarization
                counts.append(len(result.fragments))
                energies.append(-(report.hole + report.electron) * ELECTRONVOLTS)
        limit = np.polyfit(np.power(counts, -1 / 3), energies, 1)[1]
        principal = np.linalg.eigvalsh(next(iter(report.polarizability.values()))) * 0.529177**3
        row(Path(path).stem, *(f"{e:.3f} ({n})" for e, n in zip(energies, counts)), limit, principal.round(1))


@contextmanager
def solvated_deck(count, cutoff):
    """The deck of formaldehyde in the nearest `count` of 500 waters."""
    solute, waters = snapshot()
    with tempfile.NamedTemporaryFile("w", suffix=".xyz") as file:
        print(as_xyz(solute, waters[:count]), file=file, flush=True)
        spaces = {"CH2O": {"select": "states", "singlets": 1, "triplets": 0}} | ({"H2O": "empty"} if count else {})
        fragments = [{"structure": file.name, "split": True, "only": f, "active_space": s} for f, s in spaces.items()]
        deck = {"basis": "6-31g*", "dynamic_correlation": True, "fragments": fragments}
        yield deck | {"xr": {"multiplicity": 1, "roots": 2}} | ({"many_body": {"cutoff": cutoff}} if count else {})


@cache
def snapshot():
    """The formaldehyde and the waters of one frame."""
    return next(snapshots(500, 1))


def shift_of(result):
    """How far S1 lies above that of the same formaldehyde alone, in eV."""
    with solvated_deck(0, None) as deck:
        return (result["roots"][1]["excitation_energy"] - run(deck).roots[1].excitation_energy) * ELECTRONVOLTS


def solvent():
    """The time and memory of formaldehyde in ever more waters, at the default cutoff."""
    warm_up()
    header("Waters", "Pairs solved", "Shift of S1 / eV", "Seconds", "MB", "Seconds by stage")
    for count in (500, 250, 125):
        with solvated_deck(count, 5) as deck, deck_file(deck) as path:
            measured = xrsolve("run", path)
        stages = ", ".join(f"{stage} {seconds:.0f}" for stage, seconds in measured.data["seconds"].items())
        pairs = measured.data["many_body"]["groups"]["2"]["computed"]
        row(count, pairs, shift_of(measured.data), measured.seconds, measured.megabytes, stages)


def cutoffs():
    """How the shift of formaldehyde in 125 waters settles with the cutoff."""
    header("Cutoff / Å", "Pairs solved", "Shift of S1 / eV")
    with reusing() as (solve, _):
        for cutoff in (5, 4, 3, 2.5, 1):
            with solvated_deck(125, cutoff) as deck:
                result = solve(deck).to_dict()
            row(cutoff, result["many_body"]["groups"].get("2", {}).get("computed", 0), shift_of(result))


if __name__ == "__main__":
    {part.__name__: part for part in (response, ions, solvent, cutoffs)}[sys.argv[1]](*sys.argv[2:])
