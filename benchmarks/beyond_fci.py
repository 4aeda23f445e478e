"""XR and CCSD(T) on dimers that are too large for FCI, on one core, and the share of the machine that XR uses.

    python benchmarks/beyond_fci.py [NAME...]

Each NAME is that of a deck in inputs/. Errors are those of the interaction energy, against CCSDT(Q).
"""

import sys

from measure import HERE, INPUTS, REFERENCE, ccsd_t, header, measured, row, state_counts, warm_up, xrsolve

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
    deck = INPUTS / f"{name}.yaml"
    reference = REFERENCE["beyond_fci"][name]["interaction_microhartree"]
    xr = xrsolve("run", deck, "--threads=1", overrides=["integrals=pyscf"])
    cluster = ccsd_t(deck)
    work = measured(HERE / "counted.py", deck).data
    result = xr.data
    seconds = result["seconds"]["solve"]
    if not result["converged"]:
        sys.exit(f"{name} did not converge")
    errors = (
        result["interaction_energy"] * 1e6 - reference["ccsdt(q)"],
        result["error_estimate"] * 1e6,
        reference["ccsd(t)"] - reference["ccsdt(q)"],
    )
    total_seconds = result["seconds"]["total"]
    rate = work["operations"] / total_seconds
    share = f"{work['blas_seconds'] / total_seconds:.0%} of {work['product_rate'] / 1e9:.0f}"
    row(
        f"`{name}`",
        state_counts(result),
        seconds,
        xr.megabytes,
        *errors,
        seconds / cluster.data["seconds"],
        rate / 1e9,
        share,
    )
