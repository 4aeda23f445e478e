"""The Be2 curve as a whole process against a plain PySCF script, and a scan ten times as long."""

from measure import HERE, INPUTS, REFERENCE, header, measured, row, warm_up, xrsolve

DECK, EXACT = INPUTS / "be2_curve.yaml", REFERENCE["be2_fci"]

warm_up()
script = measured(HERE / "pyscf_scan.py", *EXACT)
ours, longer = xrsolve("scan", DECK, "R=3.0:8.0:0.1"), xrsolve("scan", DECK, "R=3.0:8.09:0.01")
error = max(abs(point["energy"] - exact) for point, exact in zip(ours.data, EXACT.values(), strict=True))
header("Process", "Points", "Seconds", "÷ first row", "MB")
for name, own in (("xrsolve", ours), ("PySCF script", script), ("xrsolve", longer)):
    row(name, len(own.data), own.seconds, own.seconds / ours.seconds, own.megabytes)
print(f"\nLargest error against FCI: {error * 1e6:.3f} µEh; integrals from {ours.data[0]['integrals']}")
