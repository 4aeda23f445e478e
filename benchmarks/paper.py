"""Redraw the paper's two figures into docs/figures/, and tabulate the errors of docs/explanations/paper.md.

python benchmarks/paper.py
"""

import numpy as np
from matplotlib.figure import Figure
from measure import HERE, INPUTS, header, row, xrsolve

FIGURES = HERE.parent / "docs/figures"
SOLVERS = ("covariant", "contravariant", "hermitian", "gradient-free")
DISTANCES = np.arange(40, 71) / 10  # angstrom


def curve(*overrides):
    """The points of a scan of inputs/be2.yaml over DISTANCES, as JSON."""
    return xrsolve("scan", INPUTS / "be2.yaml", "R=4.0:7.0:0.1", "--jobs=2", overrides=overrides).data


def column(points, field, key):
    """The interaction energies along a curve in µEh, from the total energies `point[field][key]`."""
    isolated = [sum(fragment["energy"] for fragment in point["fragments"]) for point in points]
    return np.array([(point[field][key] - apart) * 1e6 for point, apart in zip(points, isolated)])


def draw(axes, title, points, references=("fci",)):
    """Draw one panel: each order of a curve as dots, beside that of the optimal states and the references."""
    for name, style in zip(references, ("k-", "k--", "k:")):
        axes.plot(DISTANCES, column(optimal, "references", name), style, lw=1.2, label=name.upper())
    for order in points[0]["by_order"]:
        axes.plot(DISTANCES, column(optimal, "by_order", order), f"C{order}--", lw=1, label=f"optimal XR[{order}]")
        axes.plot(DISTANCES, column(points, "by_order", order), f"C{order}o", ms=3, label=f"XR[{order}]")
    axes.set(title=title, xlabel="R / Å", ylabel="Interaction energy / µEh")
    axes.grid(alpha=0.3)


optimal = curve("solver.method=optimal", "xr.order=2", "references=[fci, ccsd, ccsd(t)]")
initial = curve("solver.method=none", "xr.order=2")
curves = {
    (solver, size): curve(f"solver.method={solver}", f"screening={size}")
    for size in ("large", "small")
    for solver in SOLVERS
}

FIGURES.mkdir(exist_ok=True)
first = Figure(figsize=(12, 7), layout="constrained")
panels = [key for key in curves if key[0] != "hermitian"]
for axes, key in zip(first.subplots(2, 3, sharey=True).flat, panels):
    draw(axes, "{}, {} screening".format(*key), curves[key])
second = Figure(figsize=(12, 4), layout="constrained")
left, *others = second.subplots(1, 3)
draw(left, "without optimization", initial, ("fci", "ccsd(t)", "ccsd"))
left.set_ylim(-400, 1200)
for axes, size in zip(others, ("large", "small")):
    draw(axes, f"hermitian, {size} screening", curves["hermitian", size])
for number, figure in enumerate((first, second), 1):
    figure.axes[0].legend(fontsize="small", ncols=number)
    figure.savefig(FIGURES / f"paper{number}.png", dpi=90)

exact = column(optimal, "references", "fci")
header(
    "States", "Kept at 4.5 Å", "Determinants at 4.5 Å", "Order", "4.0 Å", "4.2 Å", "4.5 Å", "6.0 Å", "Worst, 4.5 to 7 Å"
)
rows = [(f"{solver}, {size}", points, "by_order") for (solver, size), points in curves.items()]
for name, points, field in [
    *rows,
    ("optimal", optimal, "by_order"),
    ("initial", initial, "by_order"),
    ("", optimal, "references"),
]:
    counts = [
        "/".join(map(str, points[5]["fragments"][0][key].values())) if name else ""
        for key in ("states", "determinants")
    ]
    for key in (key for key in points[0][field] if key != "fci"):
        errors = column(points, field, key) - exact
        row(
            name, *counts, key.upper(), *(f"{errors[k]:+.1f}" for k in (0, 2, 5, 20)), f"{np.abs(errors[5:]).max():.1f}"
        )
