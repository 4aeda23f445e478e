"""How time and memory grow with a fragment's orbitals, states and determinants.

python benchmarks/scaling.py
"""

from math import comb

from measure import INPUTS, REFERENCE, ccsd_t, deck_file, growth_exponent, header, row, state_counts, warm_up, xrsolve

warm_up()
header("H2 dimer in", "Orbitals a fragment", "States", "XR / s", "XR ÷ CCSD(T) time", "MB")
sizes = {"6-31g": 4, "cc-pvdz": 10, "aug-cc-pvdz": 18, "cc-pvtz": 28}
times = []
for basis, orbitals in sizes.items():
    deck = INPUTS / "h2_dimer.yaml"
    overrides = [f"basis={basis}"]
    xr = xrsolve("run", deck, overrides=overrides)
    cluster = ccsd_t(deck, overrides)
    times.append(xr.data["seconds"]["solve"])
    row(basis, orbitals, state_counts(xr.data), times[-1], times[-1] / cluster.data["seconds"], xr.megabytes)
print(f"\nFrom 10 orbitals on, time grows as orbitals^{growth_exponent(list(sizes.values())[1:], times[1:]):.1f}")

header("H4 dimer, `filter`", "States", "XR / s", "÷ first row", "MB", "Error / µEh", "Estimate / µEh")
counts, times = [], []
for weight in ("1e-6", "1e-7", "1e-8", "1e-9", "1e-10"):
    xr = xrsolve("run", INPUTS / "h4_dimer.yaml", overrides=[f"solver.filter={weight}"])
    counts.append(sum(xr.data["fragments"][0]["states"].values()))
    times.append(xr.data["seconds"]["solve"])
    errors = xr.data["energy"] - REFERENCE["systems"]["h4_dimer"]["energies"][0], xr.data["error_estimate"]
    row(
        weight, state_counts(xr.data), times[-1], times[-1] / times[0], xr.megabytes, *(error * 1e6 for error in errors)
    )
print(f"\nTime grows as states^{growth_exponent(counts, times):.1f}")


def side_by_side(atoms):
    """Measure the ground state of two hydrogen chains of so many atoms each, at a fixed filter."""
    chains = [{"geometry": [f"H {3.0 * m} 0 {1.1 * k}" for k in range(atoms)]} for m in range(2)]
    deck = {"basis": "sto-3g", "integrals": "pyscf", "fragments": chains}
    with deck_file(deck | {"solver": {"filter": 1e-7}}) as path:
        return xrsolve("run", path)


header("Dimer in STO-3G of", "Determinants a fragment", "States", "XR / s", "MB")
counts, times = [], []
for atoms in (4, 6, 8, 10):
    xr = side_by_side(atoms)
    counts.append(comb(atoms, atoms // 2) ** 2)
    times.append(xr.data["seconds"]["solve"])
    row(f"H{atoms}", counts[-1], state_counts(xr.data), times[-1], xr.megabytes)
print(f"\nFrom H6 on, time grows as determinants^{growth_exponent(counts[1:], times[1:]):.1f}")
