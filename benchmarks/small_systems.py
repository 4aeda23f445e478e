"""XR against PySCF's FCI on systems that FCI solves in seconds, of many kinds.

    python benchmarks/small_systems.py [NAME...]

Both solve the same integrals in one process. XR's time is `seconds.solve`, which includes describing the roots, and
PySCF's is that of its FCI kernel with default settings, with its spin penalty where a multiplicity is asked for.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import header, hydrogen_cluster, row

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.preparation import prepare
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck
from xrsolve.fragment.determinants import sector_size
from xrsolve.jobs.runner import runner_in_place

from pyscf import fci  # isort: skip
from pyscf.tools import fcidump  # isort: skip


def molecules(basis, geometries, **xr):
    """A deck of separate molecules, each given as its geometry or as its keys."""
    fragments = [entry if isinstance(entry, dict) else {"geometry": entry} for entry in geometries]
    return {"basis": basis, "integrals": "pyscf", "fragments": fragments, "many_body": {"method": "direct"}, "xr": xr}


def packed_h2(count, basis, **xr):
    """So many H2 of a disordered close packing."""
    return molecules(basis, hydrogen_cluster(count)["fragments"], **xr)


def atoms(symbol, count, spacing, multiplicity):
    """The keys of atoms on a slightly irregular ring, about `spacing` angstrom apart."""
    angles = 2 * np.pi * np.arange(count) / count
    places = spacing / (2 * np.sin(np.pi / count)) * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    places += np.random.default_rng(count).uniform(-0.1, 0.1, places.shape)
    return [{"geometry": "{} {:.4f} {:.4f} {:.4f}".format(symbol, *at), "multiplicity": multiplicity} for at in places]


def chains(length, distance):
    """The geometries of two hydrogen chains side by side."""
    return ["; ".join(f"H {x} 0 {0.9 * k + 0.1 * x:.3f}" for k in range(length)) for x in (0, distance)]


def lattice(folder, sizes, repulsion, across, long_range=False, holes=0, **xr):
    """A deck of a Hubbard ring, or with `long_range` a PPP ring, whose hopping is 0.1 Eh within a fragment.

    The `repulsion` on a site and the hopping `across` the fragments' ends are in units of that.
    """
    count, ends = sum(sizes), np.cumsum(sizes)
    sites = np.arange(count)
    hopping = np.zeros((count, count))
    hopping[sites, (sites + 1) % count] = np.where(np.isin(sites + 1, ends), -across, -1.0)
    distances = count / np.pi * np.abs(np.sin(np.pi * (sites[:, None] - sites) / count))
    coulomb = repulsion / np.sqrt(1 + 1.2 * distances**2) if long_range else repulsion * np.eye(count)
    one_body = hopping + hopping.T - np.diag(coulomb.sum(axis=1) - repulsion)
    two_body = np.einsum("pr,pq,rs->pqrs", coulomb, np.eye(count), np.eye(count))
    path = Path(tempfile.mkdtemp(dir=folder)) / "model.fcidump"
    fcidump.from_integrals(path, 0.1 * one_body, 0.1 * two_body, count, count - holes)
    electrons = [sizes[0] - holes, *sizes[1:]]
    fragments = [{"orbitals": f"{end - n + 1}-{end}", "electrons": e} for end, n, e in zip(ends, sizes, electrons)]
    return {"fcidump": str(path), "fragments": fragments, "xr": xr}


def decks(folder):
    """The decks by name."""
    cation = hydrogen_cluster(5)["fragments"]
    cation[0] |= {"charge": 1, "multiplicity": 2}
    return {
        "4 H₂, 5 singlets and 5 triplets": packed_h2(4, "sto-3g", multiplicity=[1, 3], roots=5),
        "5 H₂, 6 roots": packed_h2(5, "sto-3g", roots=6),
        "6 H₂": packed_h2(6, "sto-3g"),
        "3 H₂, 6-31G, 4 triplets": packed_h2(3, "6-31g", multiplicity=3, roots=4),
        "5 H₂ less an electron, 5 roots": molecules("sto-3g", cation, roots=5),
        "2 H₂, cc-pVDZ, 8 roots": packed_h2(2, "cc-pvdz", roots=8),
        "Be₂, cc-pVDZ, 4 roots": molecules("cc-pvdz", ["Be 0 0 0", "Be 0 0 2.45"], roots=4),
        "2 H₆, 3 Å apart": molecules("sto-3g", chains(6, 3.0)),
        "2 H₆, 1.5 Å apart": molecules("sto-3g", chains(6, 1.5)),
        "8 H, 3 singlets and 3 triplets": molecules("sto-3g", atoms("H", 8, 2.0, 2), multiplicity=[1, 3], roots=3),
        "10 H, singlet": molecules("sto-3g", atoms("H", 10, 1.8, 2), multiplicity=1),
        "3 N, doublet and quartet": molecules("sto-3g", atoms("N", 3, 2.2, 4), multiplicity=[2, 4]),
        "Hubbard, 5 × 2 sites, 3 roots": lattice(folder, [2] * 5, 4, 1.0, roots=3),
        "Hubbard, 2 × 5 sites, 2 holes, singlet": lattice(folder, [5, 5], 8, 1.0, holes=2, multiplicity=1),
        "PPP, 4 + 3 + 3 sites, 4 singlets": lattice(folder, [4, 3, 3], 4, 0.8, True, multiplicity=1, roots=4),
        "PPP, 3 × 4 sites": lattice(folder, [4] * 3, 4, 0.8, True),
    }


def by_pyscf(deck):
    """The most determinants of one of the deck's solves, PySCF's seconds, and its energies if they converged."""
    workspace = Workspace("pyscf", 2**32)
    plan = prepare(workspace, Plan.of(read_deck(deck)), runner_in_place(workspace))
    hamiltonian, xr = plan.source.system(workspace, plan.sites, orthonormal=True).hamiltonian, plan.deck.keys.xr
    orbitals = len(hamiltonian.one_body)
    sectors = [hamiltonian.with_spin(spin - 1).total for spin in xr.multiplicity] or [hamiltonian.total]
    energies, converged = [], True
    begun = time.perf_counter()
    for alpha, beta in sectors:
        solver = fci.direct_spin1.FCI()
        if xr.multiplicity:
            solver = fci.addons.fix_spin(solver, ss=(alpha - beta) * (alpha - beta + 2) / 4)
        found, _ = solver.kernel(hamiltonian.one_body, hamiltonian.two_body, orbitals, (alpha, beta), nroots=xr.roots)
        energies += np.atleast_1d(hamiltonian.constant + np.array(found)).tolist()
        converged &= np.all(solver.converged)
    seconds = time.perf_counter() - begun
    return sector_size(orbitals, sectors[0]), seconds, np.sort(energies) if converged else None


def main(names):
    xrsolve.run(packed_h2(3, "6-31g", multiplicity=1))  # loads the kernels
    header("System", "Determinants", "XR / s", "FCI / s", "XR ÷ FCI", "XR − FCI / µEh")
    with tempfile.TemporaryDirectory() as folder:
        for name, deck in decks(folder).items():
            if not names or any(part in name for part in names):
                result = xrsolve.run(deck)
                determinants, seconds, energies = by_pyscf(deck)
                errors = None if energies is None else 1e6 * (result.energies - energies)
                worst = "FCI not converged" if errors is None else float(max(errors, key=abs))
                row(name, determinants, result.seconds["solve"], seconds, result.seconds["solve"] / seconds, worst)


if __name__ == "__main__":
    main(sys.argv[1:])
