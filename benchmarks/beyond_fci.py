"""beyond_fci.py [NAME...]: dimers too large for FCI, with errors in the interaction energy against CCSDT(Q)."""

import sys

from measure import HERE, INPUTS, REFERENCE, ccsd_t, header, measured, row, states, warm_up, xrsolve

warm_up()
header(
    "Deck",
    "States",
    "XR / s",
    "XR / MB",
    "XR error / µEh",
    "Estimate / µEh",
    "CCSD(T) error / µEh",
    "XR ÷ CCSD(T) time",
    "Gflop/s",
    "of the machine's",
)
for name in sys.argv[1:] or REFERENCE["beyond_fci"]:
    deck, known = INPUTS / f"{name}.yaml", REFERENCE["beyond_fci"][name]["interaction_microhartree"]
    ours, cluster = xrsolve("run", deck, "--threads=1", overrides=["integrals=pyscf"]), ccsd_t(deck)
    work = measured(HERE / "counted.py", deck).data
    result, seconds = ours.data, ours.data["seconds"]["solve"]
    if not result["converged"]:
        sys.exit(f"{name} did not converge")
    errors = (
        result["interaction_energy"] * 1e6 - known["ccsdt(q)"],
        result["error_estimate"] * 1e6,
        known["ccsd(t)"] - known["ccsdt(q)"],
    )
    rate = work["operations"] / (whole := result["seconds"]["total"])
    share = f"{work['blas_seconds'] / whole:.0%} of {work['product_rate'] / 1e9:.0f}"
    row(
        f"`{name}`",
        states(result),
        seconds,
        ours.megabytes,
        *errors,
        seconds / cluster.data["seconds"],
        rate / 1e9,
        share,
    )
