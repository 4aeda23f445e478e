"""be2_curve.py FILE...: the figure and tables of docs/be2.md, from the scan of inputs/be2_corrected.yaml."""

import sys
from dataclasses import replace
from itertools import zip_longest

from matplotlib.figure import Figure
from measure import HERE, header, row

import xrsolve
from xrsolve.results.curves import merged_curves
from xrsolve.results.units import KELVIN, WAVENUMBERS

PUBLISHED_DEPTH = 934.5  # cm-1; Lesiuk and co-workers, 2019

files = [xrsolve.load(own) for own in sys.argv[1:]]
scan = replace(files[0], points=tuple(merged_curves(files)[0].points))
alone = replace(scan, points=tuple(replace(own, interaction_energy=own.correction["large"]) for own in scan))
uncorrected = [
    replace(own, interaction_energy=own.interaction_energy - own.interaction_terms["correction"]) for own in scan
]
curves = {"XR + correction": scan, "CCSD(T) alone": alone}
spectra = {name: xrsolve.levels(own) for name, own in curves.items()}

header("", *spectra)
for name, field, digits in (("Dₑ", "De", 1), ("Rₑ / Å", "Re", 3), ("ωₑ", "omega_e", 1), ("D₀", "D0", 1)):
    row(name, *(f"{getattr(own, field):.{digits}f}" for own in spectra.values()))
for v, levels in enumerate(zip_longest(*(own.levels for own in spectra.values()))):
    flags = ["*" if own and (own.too_short or own.too_coarse) else "" for own in levels]
    row(f"v = {v}", *(f"{own.energy:.2f}{flag}" if own else "" for own, flag in zip(levels, flags)))
print(*(f"{name}: {warning}" for name, own in spectra.items() for warning in own.warnings), sep="\n")

figure = Figure(figsize=(7, 4.5), layout="constrained")
axes = figure.subplots()
for name, points in (curves | {"XR in cc-pVTZ alone": uncorrected}).items():
    energies = [own.interaction_energy * WAVENUMBERS for own in points]
    axes.plot([own.variables["R"] for own in points], energies, "o-", ms=3, lw=1, label=name)
axes.hlines([own.energy for own in spectra["XR + correction"].levels], 1.8, 2.0, "C0", lw=1)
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
