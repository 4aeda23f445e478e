"""The error of each many-body method on the trimers, in µEh against FCI, with its seconds."""

from measure import INPUTS, REFERENCE, header, peer, row, warm_up, xrsolve

METHODS = {
    "`direct`": [],
    "`increments`, pairs only": ["many_body={method: increments, bodies: 2}"],
    "`xr2-fci`": ["many_body.method=xr2-fci"],
    "`xr2-ccsd`": ["many_body.method=xr2-ccsd"],
}
CASES = {"(H2)3": ("h2_trimer", [], REFERENCE["systems"]["h2_trimer"]["energies"][0])}
CASES |= {f"Be3, {r} Å": ("be3", [f"variables.R={r}"], energy) for r, energy in REFERENCE["be3_fci"].items()}

warm_up()
header("System", *METHODS, "CCSD(T)")
for name, (stem, overrides, exact) in CASES.items():
    deck = INPUTS / f"{stem}.yaml"
    results = [xrsolve("run", deck, overrides=overrides + own).data for own in METHODS.values()]
    found = [(own["energy"], own["seconds"]["solve"]) for own in results] + [
        peer("ccsd(t)", deck, overrides).data.values()
    ]
    row(name, *(f"{(energy - exact) * 1e6:+.2f} ({seconds:.1f} s)" for energy, seconds in found))
