"""The roots of one point for the terminal: their energies and intensities, what they are, and their couplings."""

from math import hypot
from typing import Any

from rich.console import RenderableType
from rich.text import Text

from xrsolve.results.cells import micro, plain_table
from xrsolve.results.spin_tables import spin_tables
from xrsolve.results.types import CHARACTERS, Result, RootResult
from xrsolve.results.units import DEBYE, ELECTRONVOLTS, ROTATORY_CGS

COUPLING_COLUMNS = 4  # what 80 characters hold beside the labels


def root_tables(result: Result) -> list[RenderableType]:
    parts: list[RenderableType] = []
    if len(result.roots) > 1:
        parts += ["", _energies(result)]
        parts += ["", _characters(result.roots)] if result.roots[0].character else []
    else:
        label, dipole = _label(result, result.roots[0]), _debye(result.roots[0])
        facts = [f"State: {label}"] * bool(label) + [f"Dipole: {dipole} D"] * bool(dipole)
        parts += [Text("   ".join(facts), style="dim")] if facts else []
    parts += spin_tables(result)
    return parts + (_couplings(result.couplings, result.energies[0]) if result.couplings else [])


def _energies(result: Result) -> RenderableType:
    roots = result.roots
    strengths = [own.oscillator_strength for own in roots]
    columns = {
        "Root": [str(k) for k in range(len(roots))],
        "Energy / Eh": [f"{own.energy:.9f}" for own in roots],
        "2S+1": [str(own.multiplicity or "") for own in roots],
        "Irrep": [_label(result, own) for own in roots],
        "<S²>": [f"{abs(own):.3f}" for own in result.spin_squares],
        "ΔE / eV": [f"{own.excitation_energy * ELECTRONVOLTS:.5f}" for own in roots],
        "f": ["" if own is None else f"{own:.4f}" for own in strengths],
        "R / 1e-40 cgs": [_shown(root.rotatory_strength, ROTATORY_CGS, "z.1f") for root in roots],
        "Molecules": [_shown(root.participation, 1.0, ".1f") for root in roots],
        "Dipole / D": [_debye(own) for own in roots],
        "− FCI / µEh": [micro(own.energy - own.references["fci"]) if "fci" in own.references else "" for own in roots],
    }
    shown = {header: cells for header, cells in columns.items() if any(cells)}
    return plain_table(shown, zip(*shown.values()))


def _characters(roots: list[RootResult]) -> RenderableType:
    rows = [
        [str(k), *(f"{(root.character or {})[kind]:.0%}" for kind in CHARACTERS)]
        + [", ".join(f"{weight:.0%} {name}" for name, weight in root.leading.items())]
        for k, root in enumerate(roots)
    ]
    return plain_table(["Root", "Ground", "Local", "CT", "Double", "Leading products"], rows, worded=5)


def _couplings(couplings: dict[str, Any], lowest: float) -> list[RenderableType]:
    """The lower triangle of each multiplicity's block, a few columns at a time."""
    parts: list[RenderableType] = []
    labels, matrix, spins = (couplings[key] for key in ("labels", "matrix", "multiplicities"))

    def cell(j: int, k: int) -> str:
        return "" if j < k else f"{1000 * ELECTRONVOLTS * (matrix[j][k] - lowest * (j == k)):z.2f}"

    for spin in dict.fromkeys(spins):
        states = [k for k, own in enumerate(spins) if own == spin]
        parts += ["", Text(f"Diabatic Hamiltonian of multiplicity {spin or '?'} in meV, from the lowest root")]
        for first in range(0, len(states), COUPLING_COLUMNS):
            shown = states[first : first + COUPLING_COLUMNS]
            rows = [[f"{j + 1} {labels[j]}", *(cell(j, k) for k in shown)] for j in states[first:]]
            parts += [""] * bool(first) + [plain_table(["", *(str(k + 1) for k in shown)], rows)]
    return parts


def _label(result: Result, root: RootResult) -> str:
    return (root.symmetry or "") if result.symmetry and result.symmetry["group"] != "C1" else ""


def _shown(value: float | None, scale: float, form: str) -> str:
    return "" if value is None else format(scale * value, form)


def _debye(root: RootResult) -> str:
    return "" if root.dipole is None else f"{hypot(*root.dipole) * DEBYE:.3f}"
