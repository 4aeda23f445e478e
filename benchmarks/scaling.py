"""How time and memory grow with the orbitals of a fragment, and with the states that it keeps."""

from measure import INPUTS, REFERENCE, exponent, header, peer, row, states, warm_up, xrsolve

warm_up()
header("H2 dimer in", "Orbitals a fragment", "States", "XR / s", "XR ÷ CCSD(T) time", "MB")
sizes, times = {"6-31g": 4, "cc-pvdz": 10, "aug-cc-pvdz": 18, "cc-pvtz": 28}, []
for basis, orbitals in sizes.items():
    deck, overrides = INPUTS / "h2_dimer.yaml", [f"basis={basis}"]
    ours, cluster = xrsolve("run", deck, overrides=overrides), peer("ccsd(t)", deck, overrides)
    times.append(ours.data["seconds"]["solve"])
    row(basis, orbitals, states(ours.data), times[-1], times[-1] / cluster.data["seconds"], ours.megabytes)
print(f"\nFrom 10 orbitals on, time grows as orbitals^{exponent(list(sizes.values())[1:], times[1:]):.1f}")

header("H4 dimer, `filter`", "States", "XR / s", "÷ first row", "MB", "Error / µEh", "Estimate / µEh")
counts, times = [], []
for weight in ("1e-6", "1e-7", "1e-8", "1e-9", "1e-10"):
    ours = xrsolve("run", INPUTS / "h4_dimer.yaml", overrides=[f"solver.filter={weight}"])
    counts.append(sum(ours.data["fragments"][0]["states"].values()))
    times.append(ours.data["seconds"]["solve"])
    errors = ours.data["energy"] - REFERENCE["systems"]["h4_dimer"]["energies"][0], ours.data["error_estimate"]
    row(weight, states(ours.data), times[-1], times[-1] / times[0], ours.megabytes, *(own * 1e6 for own in errors))
print(f"\nTime grows as states^{exponent(counts, times):.1f}")
