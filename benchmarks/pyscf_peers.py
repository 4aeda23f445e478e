"""Peers for dressing.py: what PySCF gives for a deck's atoms and basis, with frozen cores, printed as JSON.

python benchmarks/pyscf_peers.py mp2|counterpoise|eom|tda|adc DECK
"""

import json
import sys
import time

import numpy as np

from xrsolve.calculation.pieces import among_ghosts
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import molecule_of
from xrsolve.deck.reader import read_deck
from xrsolve.integrals.pyscf_backend import chemical_core
from xrsolve.integrals.pyscf_molecule import fitting_basis, mole_of

from pyscf import adc, cc, dft, mp, scf  # isort: skip (after xrsolve, which picks faster BLAS kernels for it)
from pyscf.tdscf import _lr_eig  # isort: skip

MEGABYTES = 12000
EXCITED = 2  # singlets that `tda` and `adc` find
RESIDUAL = 1e-3  # of their eigenvectors; an energy errs to second order in it
FUNCTIONAL = "lrc-wpbe"  # with no exact exchange at short range, it is the cheapest kind of range-separated hybrid


def mean_field(sites, method=scf.RHF, tolerance=1e-9):
    """The converged RHF or other `method` of the fragments together, density-fitted if the deck is."""
    molecule = molecule_of(sites)
    mole = mole_of(molecule, 0, 0).set(max_memory=MEGABYTES)
    field = method(mole)
    return (field.density_fit(fitting_basis(molecule, mole)) if molecule.fitting else field).run(conv_tol=tolerance)


def second_order(field):
    """The total MP2 energy, and the seconds that it took."""
    begun = time.perf_counter()
    solver = mp.MP2(field).set_frozen().run(with_t2=False)
    return solver.e_tot, time.perf_counter() - begun


def mp2(sites):
    """The seconds of DF-MP2: `handed` the three-index integrals of the SCF, and as a `whole` that makes its own."""
    field = mean_field(sites)
    _, handed = second_order(field)
    field.with_df._cderi = None
    return {"handed": handed, "whole": second_order(field)[1]}


def counterpoise(sites):
    """The counterpoise-corrected MP2 interaction energy, in hartree."""
    parts = [among_ghosts(sites, range(len(sites)), m) for m in range(len(sites))]
    together, *energies = (second_order(mean_field(group))[0] for group in (sites, *parts))
    return together - sum(energies)


def eom(sites):
    """EOM-CCSD's four excitation energies from a dimer's two highest pi (pz) orbitals to its two lowest empty ones.

    They are in hartree, by multiplicity.
    """
    field = mean_field(sites)
    solver = cc.CCSD(field).set_frozen().run()
    orbitals = field.mo_coeff[:, solver.get_frozen_mask()]
    pz = field.mol.search_ao_label("C.* .pz")
    pi = np.sum((orbitals * (field.get_ovlp() @ orbitals))[pz], axis=0) > 0.5
    holes, particles = np.flatnonzero(pi[: solver.nocc])[-2:], np.flatnonzero(pi[solver.nocc :])[:2]
    places = (holes[:, None] * (solver.nmo - solver.nocc) + particles).ravel()
    energies = {}
    for multiplicity, kind in ((1, cc.eom_rccsd.EOMEESinglet), (3, cc.eom_rccsd.EOMEETriplet)):
        guesses = [np.eye(1, kind(solver).vector_size(), place)[0] for place in places]
        energies[multiplicity] = sorted(kind(solver).kernel(nroots=4, guess=guesses, koopmans=True)[0].tolist())
    return energies


def tda(sites):
    """The lowest singlet excitation energies of Tamm-Dancoff TD-DFT on a coarse grid, in hartree."""

    def kohn_sham(mole):
        field = dft.RKS(mole, xc=FUNCTIONAL)
        field.grids.level = 1
        return field

    _lr_eig.MAX_SPACE_INC = None  # one trial vector for each root; the default of 20 takes several times as long
    solver = mean_field(sites, kohn_sham, 1e-7).TDA().set_frozen().run(nstates=EXCITED, conv_tol=RESIDUAL)
    assert all(solver.converged)
    return solver.e.tolist()


def adc2(sites):
    """The lowest singlet excitation energies of ADC(2), in hartree."""
    field = mean_field(sites, tolerance=1e-7)
    solver = adc.ADC(field, frozen=chemical_core(molecule_of(sites)))
    solver.set(method_type="ee", compute_properties=False, conv_tol=1e-5, tol_residual=RESIDUAL)
    return solver.kernel(nroots=EXCITED, guess="cis")[0].tolist()


PARTS = {"mp2": mp2, "counterpoise": counterpoise, "eom": eom, "tda": tda, "adc": adc2}
part, deck = sys.argv[1:]
print(json.dumps(PARTS[part](Plan.of(read_deck(deck)).sites)))
