"""For the terminal: a crystal's Davydov splittings, gap and dielectric tensor, and the molecules' vibrations."""

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.cells import MOST_ROWS, plain_table
from xrsolve.results.sections import CrystalReport
from xrsolve.results.types import Result
from xrsolve.results.units import DEBYE, ELECTRONVOLTS, WAVENUMBERS

DARK = 1e-3  # atomic units; a smaller transition dipole is shown without a direction


def crystal_blocks(result: Result) -> list[RenderableType]:
    """The blocks of an infinite crystal and of vibrations, as far as the result has either."""
    blocks = _of_crystal(result.crystal, result.vibrations is not None) if result.crystal else []
    for name, by_state in (result.vibrations or {}).items():
        rows = [
            [
                state,
                f"{own.frequency * WAVENUMBERS:.0f}",
                f"{own.huang_rhys:.3f}",
                f"{own.relaxation_energy * 1000 * ELECTRONVOLTS:.1f}",
            ]
            for state, own in by_state.items()
        ]
        table = plain_table(["State", "Frequency / cm⁻¹", "Huang–Rhys factor", "Relaxation / meV"], rows[:MOST_ROWS])
        blocks.append(Group(Text(printable(f"Vibrations of {name}")), table))
    return blocks


def _of_crystal(crystal: CrystalReport, vibrates: bool) -> list[RenderableType]:
    axes = np.array(crystal.vectors) / np.linalg.norm(crystal.vectors, axis=1, keepdims=True)
    rows, lines = [], []
    for state, split in crystal.davydov.items():
        for component in split.components:
            size = float(np.linalg.norm(component.transition_dipole))
            cosines = np.abs(axes @ component.transition_dipole) / max(size, DARK)
            angles = [f"{angle:.0f}" if size > DARK else "" for angle in np.degrees(np.arccos(cosines.clip(0, 1)))]
            energies = f"{component.energy * ELECTRONVOLTS:.4f}", f"{component.energy * WAVENUMBERS:.0f}"
            rows.append([state, *energies, f"{size * DEBYE:.3f}", *angles])
        if len(split.components) > 1:
            lines.append(
                f"Davydov splitting of {state}: {split.splitting * WAVENUMBERS:.1f} cm⁻¹; with ion pairs 0.1 eV "
                f"higher, {(split.splitting + split.change_with_ion_pairs) * WAVENUMBERS:.1f}"
                + ". It lies among a lower band's lines, and is less sure"
                * split.is_mixed
            )
    if crystal.transport_gap is not None:
        lines.append(f"Transport gap: {crystal.transport_gap * ELECTRONVOLTS:.3f} eV")
    if crystal.dielectric_tensor:
        values = ", ".join(f"{value:.2f}" for value in np.linalg.eigvalsh(crystal.dielectric_tensor))
        lines.append(f"Principal dielectric constants: {values}")
    lines.append("Roots are at k = 0. Energies of the ground state, and all intensities, are for one cell.")
    caption = Text("Davydov components" + (" of each band's origin" if vibrates else ", without vibrations"))
    table = plain_table(["State", "eV", "cm⁻¹", "Dipole / D", "Angle to a / °", "To b", "To c"], rows)
    return [Group(*([caption, table] if rows else []), *map(Text, lines))]
