"""The input that the `psi4` executable runs: it answers each line on standard input through two files.

This runs in Psi4's own Python, so it imports nothing of xrsolve and uses only calls that 1.3 and later share.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psi4


def load_molecule(request: dict) -> Any:
    lines = ["{} {}".format(request["charge"], request["multiplicity"])]
    lines += ["{} {:.14f} {:.14f} {:.14f}".format(*atom) for atom in request["atoms"]]
    molecule = psi4.geometry("\n".join([*lines, "units bohr", "symmetry c1", "no_com", "no_reorient"]))
    molecule.update_geometry()
    psi4.set_options({"basis": request["basis"], "puream": not request["cartesian"], "scf_type": "pk"})
    return molecule


def run_scf(request: dict) -> dict:
    """The RHF, or nothing if it fails twice."""
    molecule = load_molecule(request)
    psi4.set_options({"reference": "rhf", "e_convergence": 1e-11, "maxiter": 300})
    psi4.set_options({"df_scf_guess": False, "sad_scf_type": "direct", "guess": "sad", "s_tolerance": 1e-6})
    for gradient, damping in ((1e-10, 0.0), (1e-8, 20.0)):  # rounding can keep a diffuse basis above 1e-10
        psi4.set_options({"d_convergence": gradient, "damping_percentage": damping})
        try:
            _, wavefunction = psi4.energy("scf", molecule=molecule, return_wfn=True)
            break
        except Exception:  # not only ConvergenceError: ADIIS raises a plain one when its minimization fails
            psi4.core.clean()
            with suppress(Exception):  # versions before 1.6 have no ADIIS, and no such option
                psi4.set_options({"scf_initial_accelerator": "none"})
    else:
        return {}
    norms = np.sqrt(np.diag(np.array(wavefunction.S())))
    return {
        "coefficients": np.array(wavefunction.Ca()) * norms[:, None],
        "energies": np.array(wavefunction.epsilon_a()),
    }


def run_integrals(request: dict) -> dict:
    molecule = load_molecule(request)
    basis = psi4.core.BasisSet.build(molecule, "ORBITAL", request["basis"], quiet=True)
    helper = psi4.core.MintsHelper(basis)
    overlap = np.array(helper.ao_overlap())
    orbitals = np.array(request["coefficients"]) / np.sqrt(np.diag(overlap))[:, None]
    core = np.array(helper.ao_kinetic()) + np.array(helper.ao_potential())
    matrix = psi4.core.Matrix.from_array(orbitals)
    two_body = np.array(helper.mo_eri(matrix, matrix, matrix, matrix)).reshape([orbitals.shape[1]] * 4)
    return {"overlap": orbitals.T @ overlap @ orbitals, "one_body": orbitals.T @ core @ orbitals, "two_body": two_body}


def serve() -> None:
    tasks = {"scf": run_scf, "integrals": run_integrals, "version": lambda _: {"version": psi4.__version__}}
    for line in iter(sys.stdin.readline, ""):
        request = json.loads(line)
        try:
            psi4.core.set_memory_bytes(request["memory"], True)
            answer = tasks[request["task"]](request)
        except Exception as error:
            answer = {"error": type(error).__name__ + ": " + str(error)}
        with Path("answer.npz").open("wb") as stream:
            np.savez(stream, **answer)
        psi4.core.clean()
        print("xrsolve-answered", flush=True)


if __name__ == "__main__":
    serve()
