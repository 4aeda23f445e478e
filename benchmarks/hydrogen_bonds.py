"""Empty fragments and relaxed orbitals: binding, its components, and the shifts that hydrogen bonds give.

    python benchmarks/hydrogen_bonds.py binding | components  A24.json
    python benchmarks/hydrogen_bonds.py corrected A24.json [NUMBER ...]
    python benchmarks/hydrogen_bonds.py shifts SOLVATED.json

docs/how-to/benchmark-data.md tells where the data are from. Geometries are atom lines in angstrom, and the layouts are

    {"dimers": {name: {"fragments": [geometry, geometry], "ccsd_t_cbs": kcal/mol, "with_quadruples": kcal/mol,
                       "sapt": [electrostatics, exchange, induction, dispersion]}}}
    {name: {"basis": name, "solute": geometry, "waters": [geometry, ...], "s1_shift_ev": by EOM-CCSD}}

`components` needs `psi4` on PATH.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import header, row
from pyscf import gto, mp, scf

import xrsolve
from xrsolve.results.units import ELECTRONVOLTS, KCAL_PER_MOL

BASIS = "aug-cc-pvdz"
COMPONENTS = "electrostatics", "exchange", "induction", "dispersion"
SAPT_INPUT = """import json, time
molecule {{
{}
--
{}
}}
memory 4 GB
set basis {}
set freeze_core true
begun = time.perf_counter()
energy("{}")
parts = [variable("SAPT %s ENERGY" % part) for part in ("ELST", "EXCH", "IND", "DISP")]
print(json.dumps([parts, time.perf_counter() - begun]))
"""


def dimers_of(path):
    """The dimers of the file, as pairs of a name and an entry."""
    return list(json.loads(Path(path).read_text())["dimers"].items())


def run_dimer(dimer, space="empty", **keys):
    """The result of a dressed dimer with counterpoise, both of whose molecules have this active space."""
    fragments = [{"geometry": geometry, "active_space": space} for geometry in dimer["fragments"]]
    deck = {"basis": BASIS, "dynamic_correlation": True, "counterpoise": True, "fragments": fragments}
    return xrsolve.run(deck | keys)


def mp2_binding(geometries):
    """PySCF's MP2 interaction energy in kcal/mol, with counterpoise and frozen cores."""

    def energy(*present):
        atoms = [
            ("" if k in present else "ghost-") + atom.strip()
            for k, geometry in enumerate(geometries)
            for atom in geometry.split(";")
        ]
        field = scf.RHF(gto.M(atom="; ".join(atoms), basis=BASIS, verbose=0)).run()
        return mp.MP2(field).set_frozen().run(with_t2=False).e_tot

    return (energy(0, 1) - energy(0) - energy(1)) * KCAL_PER_MOL


def print_errors(title, errors):
    """One line with the mean and the largest absolute error."""
    print(f"\n{title}: mean {np.abs(errors).mean():.3f}, largest {np.abs(errors).max():.3f} kcal/mol")


def binding(path):
    """Empty fragments against MP2 in the same basis, and the water dimer with active spaces."""
    header("Dimer", "Empty fragments / kcal/mol", "With `relax: false`", "MP2", "Best estimate")
    errors = []
    for name, dimer in dimers_of(path):
        relaxed, frozen = (
            run_dimer(dimer, dynamic_correlation={"relax": relax}).interaction_energy * KCAL_PER_MOL
            for relax in ("auto", False)
        )
        mp2 = mp2_binding(dimer["fragments"])
        errors.append([relaxed - mp2, frozen - mp2, relaxed - dimer["with_quadruples"]])
        row(name, relaxed, frozen, mp2, dimer["with_quadruples"])
    for title, column in zip(("From MP2", "Not relaxed", "From the best estimate"), np.transpose(errors)):
        print_errors(title, column)
    header("Water dimer", "kcal/mol")
    for space in ({"electrons": 4, "orbitals": 4}, {"electrons": 8, "orbitals": 8}):
        row(space, run_dimer(dimers_of(path)[1][1], space).interaction_energy * KCAL_PER_MOL)


def corrected(path, *numbers):
    """Empty fragments with CCSD(T) in a larger basis as their `correction`: the first eight dimers, or those named."""
    header("Dimer", "Corrected / kcal/mol", "Best estimate", "Seconds")
    errors = []
    for name, dimer in (dimers_of(path)[int(number) - 1] for number in numbers or range(1, 9)):
        result = run_dimer(dimer, correction={"basis": ["jun-cc-pvdz", "jun-cc-pvtz"]})
        errors.append(result.interaction_energy * KCAL_PER_MOL - dimer["with_quadruples"])
        row(name, result.interaction_energy * KCAL_PER_MOL, dimer["with_quadruples"], result.seconds["total"])
    print_errors("From the best estimate", errors)


def psi4_sapt(geometries, level):
    """The four components of Psi4's SAPT in kcal/mol, and its seconds without the program's start."""
    with tempfile.TemporaryDirectory() as folder:
        text = SAPT_INPUT.format(*(geometry.replace("; ", "\n") for geometry in geometries), BASIS, level)
        Path(folder, "sapt.in").write_text(text)
        command = ["psi4", "-n", "2", "-s", folder, "sapt.in"]
        parts, seconds = json.loads(subprocess.check_output(command, cwd=folder).splitlines()[-1])
    return np.array(parts) * KCAL_PER_MOL, seconds


def components(path):
    """Our components of four dimers, beside Psi4's SAPT in the same basis and the published SAPT2+3."""
    header("Dimer", "Method", *(name.capitalize() for name in COMPONENTS), "Sum", "Seconds")
    run_dimer(dimers_of(path)[3][1], components=True)  # loads the compiled kernels
    for name, dimer in dimers_of(path)[1:8:2]:
        begun = time.perf_counter()
        ours = run_dimer(dimer, components=True).components
        rows = {"xrsolve": ([ours[part] * KCAL_PER_MOL for part in COMPONENTS], time.perf_counter() - begun)}
        rows |= {f"Psi4, {level.upper()}": psi4_sapt(dimer["fragments"], level) for level in ("sapt0", "sapt2")}
        for method, (parts, seconds) in (rows | {"Published": (dimer["sapt"], "")}).items():
            row(name, method, *(f"{part:.2f}" for part in (*parts, sum(parts))), seconds)


def shifts(path):
    """The shift of a solute's S1 by empty waters, from a space that is averaged over S0 and S1."""

    def excitation(entry, waters, **keys):
        solute = {"geometry": entry["solute"], "active_space": {"select": ["pi", "lone pairs"], "average": 2}}
        fragments = [solute, *({"geometry": water, "active_space": "empty"} for water in waters)]
        deck = {"basis": entry["basis"], "dynamic_correlation": True, "fragments": fragments}
        return xrsolve.run(deck | {"xr": {"multiplicity": 1, "roots": 2}} | keys).roots[1].excitation_energy

    ways = {
        "`direct`": {"many_body": {"method": "direct"}},
        "`excitons`": {"many_body": {"method": "excitons"}},
        "`direct`, `relax: false`": {"many_body": {"method": "direct"}, "dynamic_correlation": {"relax": False}},
    }
    header("Shift / eV", *ways, "EOM-CCSD")
    for name, entry in json.loads(Path(path).read_text()).items():
        alone = excitation(entry, [])
        found = [(excitation(entry, entry["waters"], **keys) - alone) * ELECTRONVOLTS for keys in ways.values()]
        row(name, *found, entry["s1_shift_ev"])


if __name__ == "__main__":
    {part.__name__: part for part in (binding, corrected, components, shifts)}[sys.argv[1]](*sys.argv[2:])
