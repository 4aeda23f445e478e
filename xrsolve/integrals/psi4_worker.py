"""The input that the `psi4` executable runs: a server for the requests of `psi4_backend.py`.

Each line on standard input is a request in JSON, whose answer goes to answer.npz. Orbital coefficients are in Psi4's
order of the basis functions, each function having unit norm.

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
    """Psi4's molecule for a request, neither moved nor turned. The request's basis becomes Psi4's option."""
    lines = ["{} {}".format(request["charge"], request["multiplicity"])]
    lines += ["{} {:.14f} {:.14f} {:.14f}".format(*atom) for atom in request["atoms"]]
    molecule = psi4.geometry("\n".join([*lines, "units bohr", "symmetry c1", "no_com", "no_reorient"]))
    molecule.update_geometry()
    psi4.set_options({"basis": request["basis"], "puream": not request["cartesian"], "scf_type": "pk"})
    return molecule


def run_scf(request: dict) -> dict:
    """The RHF's coefficients[basis function, orbital] and orbital energies, or nothing if it fails twice."""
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
    """The overlap, h and the cores' field 2 J - K over all of the request's orbitals, and (pq|rs) over the valence."""
    molecule = load_molecule(request)
    basis = psi4.core.BasisSet.build(molecule, "ORBITAL", request["basis"], quiet=True)
    helper = psi4.core.MintsHelper(basis)
    overlap = np.array(helper.ao_overlap())
    orbitals = np.array(request["coefficients"]) / np.sqrt(np.diag(overlap))[:, None]
    one_body = np.array(helper.ao_kinetic()) + np.array(helper.ao_potential())
    cores = request["cores"]
    if request["held"]:
        matrix = psi4.core.Matrix.from_array(orbitals)
        repulsion = np.array(helper.mo_eri(matrix, matrix, matrix, matrix)).reshape([orbitals.shape[1]] * 4)
        field = 2 * np.einsum("pqii->pq", repulsion[:, :, :cores, :cores])
        field -= np.einsum("piiq->pq", repulsion[:, :cores, :cores])
        two_body = repulsion[cores:, cores:, cores:, cores:]
    else:
        field, two_body = built_repulsion(request, molecule, basis, orbitals)
    one_electron = {"overlap": orbitals.T @ overlap @ orbitals, "one_body": orbitals.T @ one_body @ orbitals}
    return dict(one_electron, field=field, two_body=two_body)


def built_repulsion(request: dict, molecule: Any, basis: Any, orbitals: Any) -> tuple:
    """The cores' field 2 J - K and the valence orbitals' (pq|rs), from Psi4's builder of J and K.

    (pq|rs) is the Coulomb matrix of the density p q, so the integrals over the basis functions are never all held.
    """
    fitting = request.get("fitting")
    cores = request["cores"]
    psi4.core.set_num_threads(request["threads"], quiet=True)
    psi4.set_options({"scf_type": "disk_df" if fitting else "direct", "ints_tolerance": 1e-13})
    # PySCF drops no auxiliary function, and Cartesian ones come close to dependence.
    psi4.set_options({"df_fitting_condition": 1e-16})
    auxiliary = psi4.core.BasisSet.build(molecule, "ORBITAL", fitting, quiet=True) if fitting else None
    builder = psi4.core.JK.build(basis, auxiliary)
    builder.set_memory(request["memory"] // 10)  # in numbers of 8 bytes, with some to spare
    builder.set_omp_nthread(request["threads"])
    builder.initialize()

    def compute(factors: list, exchange: bool) -> list:
        """The Coulomb matrix of C C^T for each C among the `factors`. With `exchange`, the builder also has K."""
        builder.set_do_K(exchange)
        builder.C_clear()
        for factor in factors:
            builder.C_add(psi4.core.Matrix.from_array(np.ascontiguousarray(factor)))
        builder.compute()
        return [np.array(coulomb) for coulomb in builder.J()]

    valence = orbitals[:, cores:]
    field = np.zeros((len(orbitals),) * 2)
    if cores:
        field = 2 * compute([orbitals[:, :cores]], True)[0] - np.array(builder.K()[0])
    # The builder wants densities that are squares, and 2 p q = (p + q)^2 - p^2 - q^2.
    first, second = np.triu_indices(valence.shape[1])
    sums = (valence[:, first] + valence[:, second]).T[:, :, None]
    batch = max(1, 10**7 // len(orbitals) ** 2)  # densities at a time, so that their Coulomb matrices take 80 MB
    squares = np.empty((valence.shape[1],) * 4)
    squares[first, second] = squares[second, first] = [
        valence.T @ coulomb @ valence
        for begin in range(0, len(sums), batch)
        for coulomb in compute(list(sums[begin : begin + batch]), False)
    ]
    builder.finalize()
    psi4.core.set_num_threads(1, quiet=True)
    alone = np.einsum("pprs->prs", squares) / 4  # (pp|rs), since (p + p)^2 = 4 p^2
    return orbitals.T @ field @ orbitals, (squares - alone[:, None] - alone) / 2


def serve() -> None:
    """Answer requests until standard input ends. An exception becomes an answer with the one entry `error`."""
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
