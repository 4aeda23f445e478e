"""speed.py [fci] [release] [reach] [NAME...]: against symmetric FCI and release 5405ff1, and the largest decks."""

import os
import subprocess
import sys
import tempfile

from measure import HERE, INPUTS, REFERENCE, deck_file, header, measured, row, states, warm_up, xrsolve

RELEASE = "5405ff1"
AGAINST_RELEASE = {"hf_dimer": [], "hf_water": [], "be3": ["variables.R=4.0"]}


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


def release(names):
    header(
        "Deck", "States", "Now / s", "Release / s", "Release ÷ now", "Now / MB", "Release / MB", "Now − release / µEh"
    )
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "xrsolve"], cwd=HERE.parent, capture_output=True, check=True
        )
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        old = os.environ | {"PYTHONPATH": folder}
        warm_up(old)
        for name in names or AGAINST_RELEASE:
            overrides = ["integrals=pyscf", *AGAINST_RELEASE.get(name, ())]
            ours, theirs = (
                xrsolve("run", INPUTS / f"{name}.yaml", overrides=overrides, environment=own) for own in (None, old)
            )
            seconds = [own.data["seconds"]["solve"] for own in (ours, theirs)]
            change = (ours.data["energy"] - theirs.data["energy"]) * 1e6
            row(
                f"`{name}`",
                states(ours.data),
                *seconds,
                seconds[1] / seconds[0],
                ours.megabytes,
                theirs.megabytes,
                change,
            )


def reach(names):
    header("Deck", "States", "Orbitals and integrals / s", "XR / s", "MB", "Energy / Eh", "Estimate / µEh")
    for name in names or ("water_dimer", "benzene_stack", "biphenyl_dimer"):
        ours = xrsolve("run", INPUTS / f"{name}.yaml", "--memory", "12GB", overrides=["integrals=pyscf"])
        result, seconds = ours.data, ours.data["seconds"]
        found = f"{result['energy']:.7f}", result["error_estimate"] * 1e6
        row(f"`{name}`", states(result), seconds["integrals"], seconds["solve"], ours.megabytes, *found)


PARTS = {"fci": fci, "release": release, "reach": reach}

warm_up()
for part in [own for own in sys.argv[1:] if own in PARTS] or PARTS:
    PARTS[part]([own for own in sys.argv[1:] if own not in PARTS])
