"""Spin couplings for the terminal, in cm⁻¹, each with its range over the dressing's flows if it has one."""

from collections.abc import Sequence
from itertools import combinations

from rich.console import RenderableType
from rich.text import Text

from xrsolve.deck.resolved import letter
from xrsolve.results.cells import micro, plain_table
from xrsolve.results.types import Result
from xrsolve.results.units import WAVENUMBERS


def spin_tables(result: Result) -> list[RenderableType]:
    """The lines on one point's J, its double exchange, or its matrix of J."""
    lines = []
    if (coupling := result.exchange_coupling) is not None:
        lines.append(f"J = {coupling * WAVENUMBERS:.4f} cm⁻¹ ({micro(coupling)} µEh), for H = −2 J S_A·S_B")
        if result.exchange_coupling_range:
            lines.append(f"Its range over flows: {_span(result.exchange_coupling_range)} cm⁻¹")
    if mixed := result.double_exchange:
        lines.append("Double exchange: E = −J S(S + 1) ± √(Δ²/4 + B² (S + ½)²)")
        for name in ("B", "J"):
            over_flows = f"; over flows {_span(bounds)}" if (bounds := mixed[f"{name}_range"]) else ""
            lines.append(f"  {name} = {mixed[name] * WAVENUMBERS:.4f} cm⁻¹{over_flows}")
        lines.append(f"  Δ = {mixed['site_gap'] * WAVENUMBERS:.4f} cm⁻¹, between the two valences")
    parts: list[RenderableType] = ["", Text("\n".join(lines))] if lines else []
    return parts + _exchange_matrix(result)


def spin_cells(result: Result) -> dict[str, str]:
    """One point's cells in the table of a scan, by their headers."""
    cells = {}
    if result.exchange_coupling is not None:
        cells["J / cm⁻¹"] = f"{result.exchange_coupling * WAVENUMBERS:.4f}"
    if result.exchange_coupling_range:
        cells["Over flows"] = _span(result.exchange_coupling_range)
    if result.double_exchange:
        cells["B / cm⁻¹"] = f"{result.double_exchange['B'] * WAVENUMBERS:.4f}"
    return cells


def _exchange_matrix(result: Result) -> list[RenderableType]:
    if not (matrix := result.exchange_couplings):
        return []
    shells = [m for m, row in enumerate(matrix) if any(row)]
    rows = [[letter(m), *(f"{matrix[m][n] * WAVENUMBERS:z.4f}" for n in shells if n < m)] for m in shells[1:]]
    fit = "ask for more roots to see how well it fits"
    if result.heisenberg_misfit is not None:
        fit = f"it fits the roots to {result.heisenberg_misfit:.1%} of the ladder's height"
    table = plain_table(["", *map(letter, shells[:-1])], rows)
    parts: list[RenderableType] = ["", Text(f"J in cm⁻¹, for H = −2 Σ J S_A·S_B; {fit}"), table]
    if bounds := result.exchange_couplings_range:
        spans = [
            [f"{letter(m)}–{letter(n)}", _span([bound[m][n] for bound in bounds])] for m, n in combinations(shells, 2)
        ]
        parts += ["", plain_table(["Pair", "Range of J over flows / cm⁻¹"], spans)]
    return parts


def _span(bounds: Sequence[float]) -> str:
    return " to ".join(f"{bound * WAVENUMBERS:z.2f}" for bound in bounds)
