"""Spin couplings for the terminal, in cm⁻¹, for H = -2 J S_A . S_B.

With dynamic correlation, each comes with its range over several values of the dressing's flow parameter.
"""

from collections.abc import Sequence
from itertools import combinations

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.deck.fragment import letter
from xrsolve.results.cells import column_table, micro, plain_table, scaled
from xrsolve.results.curves import Curve
from xrsolve.results.remarks import with_coordinate_and_marks
from xrsolve.results.sections import DoubleExchangeReport
from xrsolve.results.types import Result
from xrsolve.results.units import WAVENUMBERS


def spin_blocks(result: Result) -> list[RenderableType]:
    """One point's J, its double exchange, or its matrix of J; nothing if the deck asked for none."""
    lines = []
    coupling = result.exchange_coupling
    if coupling is not None:
        lines.append(f"J = {coupling * WAVENUMBERS:.4f} cm⁻¹ ({micro(coupling)} µEh), for H = −2 J S_A·S_B")
        if result.exchange_coupling_range:
            lines.append(f"Its range over flows: {_span(result.exchange_coupling_range)} cm⁻¹")
    if result.double_exchange:
        lines += _double_exchange_lines(result.double_exchange)
    blocks: list[RenderableType] = [Text("\n".join(lines))] if lines else []
    return blocks + _matrix_blocks(result)


def curve_spin_blocks(curve: Curve) -> list[RenderableType]:
    """A table of each point's spin couplings, if any point has some."""
    cells_by_point = [_spin_cells(point) for point in curve.points]
    headers = dict.fromkeys(header for cells in cells_by_point for header in cells)
    if not headers:
        return []
    columns = {header: [cells.get(header, "") for cells in cells_by_point] for header in headers}
    table = column_table(with_coordinate_and_marks(curve, columns))
    return [Group(Text("Spin couplings, for H = −2 J S_A·S_B"), table)]


def _spin_cells(point: Result) -> dict[str, str]:
    """One point's cells in the table of a curve, by their headers."""
    cells = {}
    if point.exchange_coupling is not None:
        cells["J / cm⁻¹"] = _wavenumbers(point.exchange_coupling)
    if point.exchange_coupling_range:
        cells["Over flows"] = _span(point.exchange_coupling_range)
    if point.double_exchange:
        cells["B / cm⁻¹"] = _wavenumbers(point.double_exchange.B)
    matrix = point.exchange_couplings or []
    for m, n in combinations(_coupled_fragments(matrix), 2):
        cells[f"J({letter(m)}–{letter(n)}) / cm⁻¹"] = _wavenumbers(matrix[n][m])
    return cells


def _double_exchange_lines(model: DoubleExchangeReport) -> list[str]:
    lines = ["Double exchange: E = −J S(S + 1) ± √(Δ²/4 + B² (S + ½)²)"]
    for name, value, bounds in (("B", model.B, model.B_range), ("J", model.J, model.J_range)):
        over_flows = f"; over flows {_span(bounds)}" if bounds else ""
        lines.append(f"  {name} = {_wavenumbers(value)} cm⁻¹{over_flows}")
    return [*lines, f"  Δ = {_wavenumbers(model.site_gap)} cm⁻¹, between the two valences"]


def _matrix_blocks(result: Result) -> list[RenderableType]:
    """The lower triangle of J between three or more open shells, and each pair's range over flows."""
    matrix = result.exchange_couplings
    if not matrix:
        return []
    shells = _coupled_fragments(matrix)
    rows = [[letter(m), *(f"{matrix[m][n] * WAVENUMBERS:z.4f}" for n in shells if n < m)] for m in shells[1:]]
    fit = "ask for more roots to see how well it fits"
    if result.heisenberg_misfit is not None:
        fit = f"it fits the roots to {result.heisenberg_misfit:.1%} of the ladder's height"
    caption = Text(f"J in cm⁻¹, for H = −2 Σ J S_A·S_B; {fit}")
    blocks: list[RenderableType] = [Group(caption, plain_table(["", *map(letter, shells[:-1])], rows))]
    if result.exchange_couplings_range:
        lowest, highest = result.exchange_couplings_range
        spans = [[f"{letter(m)}–{letter(n)}", _span([lowest[m][n], highest[m][n]])] for m, n in combinations(shells, 2)]
        blocks.append(plain_table(["Pair", "Range of J over flows / cm⁻¹"], spans))
    return blocks


def _coupled_fragments(matrix: Sequence[Sequence[float]]) -> list[int]:
    """The fragments that have a J with any other, which closed shells do not."""
    return [m for m, row in enumerate(matrix) if any(row)]


def _wavenumbers(energy: float) -> str:
    return scaled(energy, WAVENUMBERS, ".4f")


def _span(bounds: Sequence[float]) -> str:
    return " to ".join(f"{bound * WAVENUMBERS:z.2f}" for bound in bounds)
