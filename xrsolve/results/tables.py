"""The terminal's output for one point and for a curve: which blocks it has, and in which order.

A result that failed or did not converge says so in its first line. Below the heading comes what the deck asked for:
spin couplings, then roots, then an aggregate's parameters. A result has those only on request, so without them the
energy leads. Counts of determinants, states, products and groups are shown only if `verbose`.
"""

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.results import energy_tables, fragment_tables, remarks, root_tables, spin_tables
from xrsolve.results.cells import spaced
from xrsolve.results.crystal_tables import crystal_blocks
from xrsolve.results.curves import Curve
from xrsolve.results.exciton_tables import exciton_blocks
from xrsolve.results.types import Result


def point_report(result: Result, verbose: bool = False) -> RenderableType:
    """The output of `run`, and of `show` for a single point."""
    blocks: list[RenderableType] = [*remarks.point_alarm(result), remarks.heading(result)]
    if result.energy is None:
        return spaced(blocks)
    blocks += spin_tables.spin_blocks(result)
    blocks += root_tables.root_blocks(result)
    blocks += crystal_blocks(result)
    blocks += exciton_blocks(result)
    blocks += root_tables.diabatic_blocks(result)
    blocks += energy_tables.energy_blocks(result)
    blocks += fragment_tables.fragment_blocks(result)
    if verbose:
        blocks += fragment_tables.size_blocks(result)
    return spaced([*blocks, remarks.solver_status(result)])


def curve_report(curve: Curve, verbose: bool = False) -> RenderableType:
    """The output of `scan`, and of `show` for several points: tables with one row a point."""
    blocks: list[RenderableType] = [*remarks.scan_alarm(curve.points), remarks.heading(curve.points[0], curve)]
    blocks += spin_tables.curve_spin_blocks(curve)
    blocks += root_tables.curve_root_blocks(curve)
    blocks.append(Group(energy_tables.curve_energy_table(curve, verbose), *remarks.curve_remarks(curve)))
    if verbose:
        for point in curve.finished_points:
            caption = Text(f"Sizes at {curve.variable} = {curve.coordinate(point):.10g}")
            blocks.append(Group(caption, *fragment_tables.size_blocks(point)))
    return spaced(blocks)
