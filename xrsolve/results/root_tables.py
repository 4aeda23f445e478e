"""The roots for the terminal: their excitation energies and intensities, what they are, and their couplings."""

from collections.abc import Sequence
from math import hypot

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.results.cells import column_table, micro, plain_table, scaled, spaced
from xrsolve.results.curves import Curve
from xrsolve.results.remarks import with_coordinate_and_marks
from xrsolve.results.sections import Couplings
from xrsolve.results.types import CHARACTERS, Result, RootResult
from xrsolve.results.units import DEBYE, ELECTRONVOLTS, ROTATORY_CGS

COUPLING_COLUMNS = 4  # of the diabatic Hamiltonian in one table: what 80 characters hold beside the labels
CHARACTER_NAMES = {"ground": "Ground", "local": "Local", "charge_transfer": "CT", "double": "Double"}


def root_blocks(result: Result) -> list[RenderableType]:
    """The tables of the roots' energies and characters, if the point has several roots."""
    if len(result.roots) < 2:
        return []
    if not result.roots[0].character:
        return [_energies(result)]
    return [_energies(result), _characters(result.roots)]


def single_root_lines(result: Result) -> list[Text]:
    """A line with the irrep and dipole of a point's only root, as far as they are known."""
    if len(result.roots) != 1:
        return []
    (root,) = result.roots
    facts = []
    if _irrep(result, root):
        facts.append(f"State: {root.symmetry}")
    if root.dipole is not None:
        facts.append(f"Dipole: {_debye(root)} D")
    return [Text("   ".join(facts), style="dim")] if facts else []


def diabatic_blocks(result: Result) -> list[RenderableType]:
    """The Hamiltonian over products of fragment states, one block a multiplicity, if the deck asked for it."""
    couplings = result.couplings
    if not couplings:
        return []
    blocks: list[RenderableType] = []
    for multiplicity in dict.fromkeys(couplings.multiplicities):
        states = [k for k, spin in enumerate(couplings.multiplicities) if spin == multiplicity]
        caption = Text(f"Diabatic Hamiltonian of multiplicity {multiplicity or '?'} in meV, from the lowest root")
        blocks.append(Group(caption, _lower_triangle(couplings, states, result.energies[0])))
    return blocks


def curve_root_blocks(curve: Curve) -> list[RenderableType]:
    """A table with a column for each excited root, if the curve has any.

    Roots are numbered by energy at each point, so two states change columns where they cross.
    """
    count = max(len(point.roots) for point in curve.points)
    if count < 2:
        return []
    all_roots = [root for point in curve.points for root in point.roots]
    with_spin = len({root.multiplicity for root in all_roots}) > 1
    columns = {}
    for k in range(1, count):
        roots = [point.roots[k] if k < len(point.roots) else None for point in curve.points]
        columns[f"Root {k}"] = _summaries(roots, with_spin)
    quantities = {
        "ΔE / eV": True,
        "f": any(root.oscillator_strength is not None for root in all_roots),
        "(2S+1)": with_spin,
        "main character": any(root.character for root in all_roots),
    }
    caption = Text("Excited roots: " + ", ".join(name for name, is_shown in quantities.items() if is_shown))
    return [Group(caption, column_table(with_coordinate_and_marks(curve, columns)))]


def _energies(result: Result) -> RenderableType:
    """A row for each root. R is its rotatory strength, and "Molecules" the number that its excitation spreads over."""
    roots = result.roots
    fci_errors = [root.energy - root.references["fci"] if "fci" in root.references else None for root in roots]
    columns = {
        "Root": [str(k) for k in range(len(roots))],
        "ΔE / eV": [f"{root.excitation_energy * ELECTRONVOLTS:.5f}" for root in roots],
        "f": [scaled(root.oscillator_strength, 1, ".4f") for root in roots],
        "R / 1e-40 cgs": [scaled(root.rotatory_strength, ROTATORY_CGS, "z.1f") for root in roots],
        "2S+1": [str(root.multiplicity or "") for root in roots],
        "Irrep": [_irrep(result, root) for root in roots],
        "Molecules": [scaled(root.participation, 1, ".1f") for root in roots],
        "<S²>": [f"{abs(spin_square):.3f}" for spin_square in result.spin_squares],
        "Dipole / D": [_debye(root) for root in roots],
        "Energy / Eh": [f"{root.energy:.9f}" for root in roots],
        "− FCI / µEh": [micro(error) for error in fci_errors],
    }
    return column_table(columns)


def _characters(roots: Sequence[RootResult]) -> RenderableType:
    """A row for each root, with the weight of each kind of product in it and its largest products."""
    rows = []
    for k, root in enumerate(roots):
        weights = [f"{root.character[kind]:.0%}" if root.character else "" for kind in CHARACTERS]
        leading = ", ".join(f"{weight:.0%} {name}" for name, weight in root.leading.items())
        rows.append([str(k), *weights, leading])
    headers = ["Root", *(CHARACTER_NAMES[kind] for kind in CHARACTERS), "Leading products"]
    return plain_table(headers, rows, worded=len(headers) - 1)


def _summaries(roots: Sequence[RootResult | None], with_spin: bool) -> list[str]:
    """One cell for each root, like "9.05700 1.0595  Local", with each of its parts aligned from cell to cell."""
    rows = [_summary_parts(root, with_spin) if root else ("", "", "", "") for root in roots]
    widths = [max(map(len, parts)) for parts in zip(*rows)]
    return [" ".join(part.rjust(width) for part, width in zip(row, widths) if width) for row in rows]


def _summary_parts(root: RootResult, with_spin: bool) -> tuple[str, str, str, str]:
    return (
        f"{root.excitation_energy * ELECTRONVOLTS:.5f}",
        scaled(root.oscillator_strength, 1, ".3f"),
        f"({root.multiplicity or '?'})" if with_spin else "",
        CHARACTER_NAMES[max(root.character, key=root.character.__getitem__)] if root.character else "",
    )


def _lower_triangle(couplings: Couplings, states: list[int], lowest_energy: float) -> RenderableType:
    """The Hamiltonian between these diabatic states in meV, less `lowest_energy`, a few columns at a time."""

    def cell(row: int, column: int) -> str:
        if row < column:
            return ""
        origin = lowest_energy if row == column else 0.0
        return f"{1000 * ELECTRONVOLTS * (couplings.matrix[row][column] - origin):z.2f}"

    tables = []
    for first in range(0, len(states), COUPLING_COLUMNS):
        columns = states[first : first + COUPLING_COLUMNS]
        rows = [[f"{j + 1} {couplings.labels[j]}", *(cell(j, k) for k in columns)] for j in states[first:]]
        tables.append(plain_table(["", *(str(k + 1) for k in columns)], rows))
    return spaced(tables)


def _irrep(result: Result, root: RootResult) -> str:
    """The root's irrep, or an empty cell if the system has no symmetry."""
    if result.symmetry is None or result.symmetry.group == "C1":
        return ""
    return root.symmetry or ""


def _debye(root: RootResult) -> str:
    """The length of the root's dipole, in debye."""
    return "" if root.dipole is None else f"{hypot(*root.dipole) * DEBYE:.3f}"
