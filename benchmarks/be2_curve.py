"""The figure and the table of docs/tutorials/be2.md, and what CCSD(T) misses in He2.

    python benchmarks/be2_curve.py FILE...

The files are those of a scan of inputs/be2_corrected.yaml. A star marks a level for which that is too short or coarse.
"""

import sys
from dataclasses import replace
from itertools import zip_longest

from matplotlib.figure import Figure
from measure import HERE, header, row

import xrsolve
from xrsolve.results.curves import merged_curves
from xrsolve.results.units import KELVIN, WAVENUMBERS

PUBLISHED_DEPTH = 934.5  # cm-1; Lesiuk and co-workers, 2019

files = [xrsolve.load(path) for path in sys.argv[1:]]
scan = replace(files[0], points=tuple(merged_curves(files)[0].points))
cluster_points = tuple(replace(point, interaction_energy=point.correction["large"]) for point in scan)
uncorrected = [
    replace(point, interaction_energy=point.interaction_energy - point.interaction_terms["correction"])
    for point in scan
]
curves = {"XR + correction": scan, "CCSD(T) alone": replace(scan, points=cluster_points)}
spectra = {name: xrsolve.levels(curve) for name, curve in curves.items()}

header("", *spectra)
for name, field, digits in (("Dₑ", "De", 1), ("Rₑ / Å", "Re", 3), ("ωₑ", "omega_e", 1), ("D₀", "D0", 1)):
    row(name, *(f"{getattr(spectrum, field):.{digits}f}" for spectrum in spectra.values()))
for v, levels in enumerate(zip_longest(*(spectrum.levels for spectrum in spectra.values()))):
    flags = ["*" if level and (level.too_short or level.too_coarse) else "" for level in levels]
    row(f"v = {v}", *(f"{level.energy:.2f}{flag}" if level else "" for level, flag in zip(levels, flags)))
print(*(f"{name}: {warning}" for name, spectrum in spectra.items() for warning in spectrum.warnings), sep="\n")

figure = Figure(figsize=(7, 4.5), layout="constrained")
axes = figure.subplots()
for name, points in (curves | {"XR in cc-pVTZ alone": uncorrected}).items():
    energies = [point.interaction_energy * WAVENUMBERS for point in points]
    axes.plot([point.variables["R"] for point in points], energies, "o-", ms=3, lw=1, label=name)
axes.hlines([level.energy for level in spectra["XR + correction"].levels], 1.8, 2.0, "C0", lw=1)
axes.axhline(-PUBLISHED_DEPTH, c="k", ls=":", lw=1, label="published Dₑ")
axes.set(xlabel="R / Å", ylabel="Interaction energy / cm$^{-1}$", xlim=(1.8, 8.6), ylim=(-1050, 250))
axes.legend(loc="center right")
axes.grid(alpha=0.3)
figure.savefig(HERE.parent / "docs/figures/be2.png", dpi=100)

header("He₂ at 5.6 bohr in", "FCI − CCSD(T) / K")
for basis in ("aug-cc-pvdz", "aug-cc-pvtz"):
    fragments = [{"geometry": "He 0 0 0"}, {"geometry": "He 0 0 5.6"}]
    deck = {"basis": basis, "units": "bohr", "fragments": fragments, "counterpoise": True, "correction": "ccsd(t)"}
    result = xrsolve.run(deck | {"integrals": "pyscf"})
    row(basis, f"{(result.interaction_energy - result.correction['large']) * KELVIN:.3f}")
