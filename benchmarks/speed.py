"""The time and memory of XR against FCI with symmetry, and on the largest decks.

    python benchmarks/speed.py [fci] [reach] [NAME...]

For `fci` the names are those under `real_bases` in tests/data/reference.json, and for `reach` those in inputs/.
"""

import sys

from measure import HERE, INPUTS, REFERENCE, deck_file, header, measured, row, state_counts, warm_up, xrsolve


def fci(names):
    """XR against PySCF's FCI with symmetry, for small dimers in large bases."""
    header("System", "States", "XR / s", "FCI / s", "FCI ÷ XR", "XR / MB", "FCI / MB", "Error / µEh", "Estimate / µEh")
    for name in names or ("he2_avtz", "be2_vdz", "be2_avdz", "be2_vtz"):
        reference = REFERENCE["real_bases"][name]
        with deck_file(reference["deck"] | {"integrals": "pyscf"}) as deck:
            xr = xrsolve("run", deck)
            peer = measured(HERE / "casci.py", deck, "direct_spin1_symm")
        seconds = xr.data["seconds"]["solve"], peer.data["seconds"]
        errors = (xr.data["energy"] - reference["energies"][0]) * 1e6, xr.data["error_estimate"] * 1e6
        row(
            f"`{name}`", state_counts(xr.data), *seconds, seconds[1] / seconds[0], xr.megabytes, peer.megabytes, *errors
        )


def reach(names):
    """XR alone, on systems far beyond FCI."""
    header("Deck", "States", "Orbitals and integrals / s", "XR / s", "MB", "Energy / Eh", "Estimate / µEh")
    for name in names or ("hf_dimer", "hf_water", "water_dimer", "benzene_stack", "biphenyl_dimer"):
        xr = xrsolve("run", INPUTS / f"{name}.yaml", "--memory", "12GB", overrides=["integrals=pyscf"])
        result = xr.data
        seconds = result["seconds"]
        energies = f"{result['energy']:.7f}", result["error_estimate"] * 1e6
        row(f"`{name}`", state_counts(result), seconds["integrals"], seconds["solve"], xr.megabytes, *energies)


PARTS = {"fci": fci, "reach": reach}

warm_up()
parts = [argument for argument in sys.argv[1:] if argument in PARTS]
systems = [argument for argument in sys.argv[1:] if argument not in PARTS]
for part in parts or PARTS:
    PARTS[part](systems)
