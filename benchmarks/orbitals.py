"""The time of a fitted CASSCF(6, 6) of tetracene in 6-31G*, with its SCF, against PySCF's own in D2h.

python benchmarks/orbitals.py
"""

import json
import sys
import time

import numpy as np
from measure import HERE, INPUTS, deck_file, header, measured, row, tetracene_casscf, xrsolve

PATIENCE = 4  # times xrsolve's seconds, after which PySCF is stopped


def peer():
    """Run PySCF's CASSCF, as the process `orbitals.py peer FITTING_BASIS SECONDS`, and print its outcome as JSON.

    PySCF stops at a gradient of 1e-4, which is enough for its energy, or after SECONDS. xrsolve goes on to 5e-7.
    """
    import xrsolve.integrals  # noqa: F401, I001 (loads PySCF with the same BLAS kernels as xrsolve has)
    from pyscf import gto, mcscf, scf

    begun = time.perf_counter()
    mole = gto.M(atom=str(INPUTS / "tetracene.xyz"), basis="6-31g*", symmetry=True, max_memory=8000, verbose=0)
    field = scf.RHF(mole).density_fit(sys.argv[2]).run(conv_tol=1e-6)
    is_pi = np.abs(field.mo_coeff[mole.search_ao_label(r"\ds")]).max(axis=0) < 1e-6
    filled, empty = (np.flatnonzero(is_pi & (field.mo_occ == count)) for count in (2, 0))
    solver = mcscf.CASSCF(field, 6, 6).set(conv_tol=1e-7, conv_tol_grad=1e-4)

    def finish(energy, converged):
        print(json.dumps({"energy": energy, "seconds": time.perf_counter() - begun, "converged": bool(converged)}))
        sys.exit()

    def stop_if_late(state):
        if time.perf_counter() - begun >= float(sys.argv[3]):
            finish(state["e_tot"], False)

    solver.callback = stop_if_late
    finish(solver.kernel(solver.sort_mo([*filled[-3:], *empty[:3]], base=0))[0], solver.converged)


if sys.argv[1:2] == ["peer"]:
    peer()
else:
    with deck_file(tetracene_casscf()) as path:
        xr = xrsolve("run", path)
    seconds = xr.data["seconds"]["integrals"]
    pyscf_run = measured(HERE / "orbitals.py", "peer", "def2-universal-jkfit", PATIENCE * seconds)
    header("Program", "Seconds", "÷ xrsolve", "MB", "Energy / Eh")
    row("xrsolve", seconds, 1, xr.megabytes, f"{xr.data['fragments'][0]['energy']:.6f}")
    row(
        "PySCF" if pyscf_run.data["converged"] else "PySCF, not converged",
        pyscf_run.data["seconds"],
        pyscf_run.data["seconds"] / seconds,
        pyscf_run.megabytes,
        f"{pyscf_run.data['energy']:.6f}",
    )
