"""The picture of a single point, in rows of two panels. From the top:

its spectrum, and its spin ladder, if it has such; then how the solver converged, and the weights of the fragments'
states. Many-body methods show their increments or their couplings in that last row.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xrsolve.results.codec import Tree
from xrsolve.results.figures import literal, shared_title
from xrsolve.results.magnetic_plots import draw_magnetism
from xrsolve.results.root_plots import draw_aggregate, draw_spectrum
from xrsolve.results.sections import ExcitonsReport, IncrementsReport
from xrsolve.results.types import Result
from xrsolve.results.units import MICRO

_WEIGHT_MARKERS = "o+sx^1d2"  # open ones and strokes in turn, so that equal weights all show
MOST_WEIGHTED = len(_WEIGHT_MARKERS)  # fragments whose weights are drawn


def point_figure(result: Result, history: Tree | None, weights: Sequence[Tree | None]) -> Figure:
    """The figure that `xrsolve plot` draws for one point.

    `history` is the point's stored group of that name, and `weights` has those of each fragment's states, by sector.
    """
    upper_rows = _upper_rows(result)
    figure = Figure(figsize=(10, 4.2 + 3.4 * len(upper_rows)), layout="constrained")
    *upper_panels, (left, right) = figure.subplots(len(upper_rows) + 1, 2, squeeze=False)
    for draw, panels in zip(upper_rows, upper_panels):
        draw(*panels)
    figure.suptitle(shared_title([result]) + ("" if result.converged else " (not converged)"))
    if isinstance(result.many_body, ExcitonsReport):
        draw_aggregate(left, right, result.many_body.pairs, result.roots)
        return figure
    if isinstance(result.many_body, IncrementsReport):
        _draw_increments(left, result.many_body)
    else:
        _draw_convergence(left, result, history or {})
    _draw_weights(right, result, weights)
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return figure


def _upper_rows(result: Result) -> list[Callable[[Axes, Axes], None]]:
    """A function that draws each row above the last. Roots that are only spin states need no spectrum."""
    all_in_ground_states = all((root.character or {}).get("ground", 1.0) > 0.5 for root in result.roots)
    only_spin_states = bool(result.spin_ladder) and all_in_ground_states
    rows: list[Callable[[Axes, Axes], None]] = []
    if len(result.roots) > 1 and not only_spin_states:
        rows.append(partial(draw_spectrum, roots=result.roots))
    if result.spin_ladder:
        rows.append(partial(draw_magnetism, ladder=result.spin_ladder))
    return rows


def _draw_increments(axes: Axes, report: IncrementsReport) -> None:
    sums = [abs(increments.sum) * MICRO for increments in report.increments.values()]
    axes.bar(list(report.increments), sums, log=True)
    axes.set(xlabel="Bodies", ylabel="|Sum of increments| / µEh")


def _draw_convergence(axes: Axes, result: Result, history: Tree) -> None:
    """Draw each iteration's error against FCI, or else against the last iteration, beside the solver's estimate."""
    axes.set(xlabel="Iteration", ylabel="µEh")
    if not len(history.get("energies", ())):
        axes.text(0.5, 0.5, "no iterations", ha="center", transform=axes.transAxes)
        return
    energies = history["energies"][:, 0]
    steps = 1 + np.arange(len(energies))
    target, name = (result.references["fci"], "FCI") if "fci" in result.references else (energies[-1], "last")
    errors = np.abs(energies - target) * MICRO
    axes.plot(steps, np.where(errors > 0, errors, np.nan), "o-", label=f"|energy − {name}|")
    if result.error_estimate is not None:
        axes.plot(steps, history["error_estimates"] * MICRO, "s--", label="error estimate")
    axes.set_yscale("log" if errors.any() else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.legend()


def _draw_weights(axes: Axes, result: Result, weights: Sequence[Tree | None]) -> None:
    """Draw the weights of each fragment's states in falling order or, if none are stored, the numbers of states."""
    for number, (fragment, by_sector, marker) in enumerate(zip(result.fragments, weights, _WEIGHT_MARKERS)):
        if by_sector:
            falling = np.sort(np.concatenate(list(by_sector.values())))[::-1]
            label = f"{literal(fragment.name)} ({number})"
            axes.semilogy(1 + np.arange(len(falling)), falling, marker, mfc="none", mew=0.8, ms=5, label=label)
    if axes.lines:
        axes.set(xlabel="State", ylabel="Weight")
        axes.legend()
    else:
        axes.bar(range(len(result.fragments)), [sum(fragment.states.values()) for fragment in result.fragments])
        axes.set(xlabel="Fragment", ylabel="States")
