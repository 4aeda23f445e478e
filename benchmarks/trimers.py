"""The error of each many-body method on small trimers, in µEh against FCI.

python benchmarks/trimers.py
"""

from measure import INPUTS, REFERENCE, ccsd_t, header, row, xrsolve

METHODS = {
    "`direct`": [],
    "`increments`, pairs only": ["many_body={method: increments, bodies: 2}"],
    "`xr2-fci`": ["many_body.method=xr2-fci"],
    "`xr2-ccsd`": ["many_body.method=xr2-ccsd"],
}
# By name: the deck in inputs/, its overrides, and the FCI energy.
CASES = {"(H2)3": ("h2_trimer", [], REFERENCE["systems"]["h2_trimer"]["energies"][0])}
CASES |= {f"Be3, {r} Å": ("be3", [f"variables.R={r}"], energy) for r, energy in REFERENCE["be3_fci"].items()}

header("System", *METHODS, "CCSD(T)")
for name, (stem, overrides, exact) in CASES.items():
    deck = INPUTS / f"{stem}.yaml"
    runs = [xrsolve("run", deck, overrides=overrides + method) for method in METHODS.values()]
    runs.append(ccsd_t(deck, overrides))
    row(name, *(f"{(run.data['energy'] - exact) * 1e6:+.2f}" for run in runs))
