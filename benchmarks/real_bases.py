"""The error of XR against FCI in diffuse, triple-zeta and core-potential bases, with counterpoise.

    python benchmarks/real_bases.py [NAME...]

The names are those under `real_bases` in tests/data/reference.json.
"""

import sys

from measure import REFERENCE, deck_file, header, row, state_counts, warm_up, xrsolve

warm_up()
header("System", "States", "XR / s", "MB", "XR − FCI / µEh", "Estimate / µEh", "Interaction − FCI / µEh")
for name in sys.argv[1:] or REFERENCE["real_bases"]:
    reference = REFERENCE["real_bases"][name]
    with deck_file(reference["deck"] | {"counterpoise": True, "integrals": "pyscf"}) as deck:
        xr = xrsolve("run", deck)
    result = xr.data
    interaction = reference.get("counterpoise_interaction")
    errors = [(result["energy"] - reference["energies"][0]) * 1e6, result["error_estimate"] * 1e6]
    errors.append("" if interaction is None else (result["interaction_energy"] - interaction) * 1e6)
    row(f"`{name}`", state_counts(result), result["seconds"]["solve"], xr.megabytes, *errors)
