"""real_bases.py [NAME...]: diffuse, triple-zeta and core-potential bases against FCI, with counterpoise."""

import sys

from measure import REFERENCE, deck_file, header, row, states, warm_up, xrsolve

warm_up()
header("System", "States", "XR / s", "MB", "XR − FCI / µEh", "Estimate / µEh", "Interaction − FCI / µEh")
for name in sys.argv[1:] or REFERENCE["real_bases"]:
    known = REFERENCE["real_bases"][name]
    with deck_file(known["deck"] | {"counterpoise": True, "integrals": "pyscf"}) as deck:
        ours = xrsolve("run", deck)
    result, interaction = ours.data, known.get("counterpoise_interaction")
    errors = [(result["energy"] - known["energies"][0]) * 1e6, result["error_estimate"] * 1e6]
    errors.append("" if interaction is None else (result["interaction_energy"] - interaction) * 1e6)
    row(f"`{name}`", states(result), result["seconds"]["solve"], ours.megabytes, *errors)
