"""speed.py [fci] [reach] [NAME...]: against symmetric FCI, and the largest decks."""

import sys

from measure import HERE, INPUTS, REFERENCE, deck_file, header, measured, row, states, warm_up, xrsolve


def fci(names):
    header("System", "States", "XR / s", "FCI / s", "FCI ÷ XR", "XR / MB", "FCI / MB", "Error / µEh", "Estimate / µEh")
    for name in names or ("he2_avtz", "be2_vdz", "be2_avdz", "be2_vtz"):
        known = REFERENCE["real_bases"][name]
        with deck_file(known["deck"] | {"integrals": "pyscf"}) as deck:
            ours, theirs = xrsolve("run", deck), measured(HERE / "casci.py", deck, "direct_spin1_symm")
        seconds = ours.data["seconds"]["solve"], theirs.data["seconds"]
        errors = (ours.data["energy"] - known["energies"][0]) * 1e6, ours.data["error_estimate"] * 1e6
        row(
            f"`{name}`", states(ours.data), *seconds, seconds[1] / seconds[0], ours.megabytes, theirs.megabytes, *errors
        )


def reach(names):
    header("Deck", "States", "Orbitals and integrals / s", "XR / s", "MB", "Energy / Eh", "Estimate / µEh")
    for name in names or ("hf_dimer", "hf_water", "water_dimer", "benzene_stack", "biphenyl_dimer"):
        ours = xrsolve("run", INPUTS / f"{name}.yaml", "--memory", "12GB", overrides=["integrals=pyscf"])
        result, seconds = ours.data, ours.data["seconds"]
        found = f"{result['energy']:.7f}", result["error_estimate"] * 1e6
        row(f"`{name}`", states(result), seconds["integrals"], seconds["solve"], ours.megabytes, *found)


PARTS = {"fci": fci, "reach": reach}

warm_up()
for part in [own for own in sys.argv[1:] if own in PARTS] or PARTS:
    PARTS[part]([own for own in sys.argv[1:] if own not in PARTS])
