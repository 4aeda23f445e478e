"""The output of `xrsolve levels`: a well's spectroscopic constants and its vibrational levels."""

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.results.cells import plain_table
from xrsolve.results.levels import Spectrum, VibrationalLevel
from xrsolve.results.units import UNIT_SYMBOLS


def spectrum_report(spectrum: Spectrum) -> RenderableType:
    """The constants, a row for each bound level, and the assumptions behind them."""
    constants = [
        f"Dₑ = {spectrum.De:.3f} cm⁻¹",
        f"Rₑ = {spectrum.Re:.4f} {UNIT_SYMBOLS[spectrum.length_unit]}",
        f"ωₑ = {spectrum.omega_e:.2f} cm⁻¹",
        "no bound level" if spectrum.D0 is None else f"D₀ = {spectrum.D0:.3f} cm⁻¹",
    ]
    lines: list[RenderableType] = [Text("   ".join(constants))]
    if spectrum.levels:
        rows = [_row(level, spectrum.levels[0]) for level in spectrum.levels]
        lines += ["", plain_table(["v", "Energy / cm⁻¹", "Above v = 0", "±", "The scan is"], rows)]
    note = (
        f"Energies count from dissociation; ± covers the interpolation only.\nNo rotation; masses "
        f"{spectrum.masses[0]:.6f} and {spectrum.masses[1]:.6f} Da; tail R^-{spectrum.tail_power}."
    )
    return Group(*lines, Text(note, style="dim"))


def _row(level: VibrationalLevel, lowest: VibrationalLevel) -> list[str]:
    energies = [f"{energy:.4f}" for energy in (level.energy, level.energy - lowest.energy, level.uncertainty)]
    faults = {"too short": level.too_short, "too coarse": level.too_coarse}
    return [str(level.v), *energies, ", ".join(fault for fault, applies in faults.items() if applies)]
