"""Several roots in pictures, coloured by their character."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xrsolve.deck.schema import SPIN_NAMES
from xrsolve.numerics.arrays import Array
from xrsolve.results.sections import ExcitonsReport
from xrsolve.results.types import Result, RootResult
from xrsolve.results.units import ELECTRONVOLTS

COLOURS = {"ground": "#555555", "local": "#0072b2", "charge_transfer": "#d55e00", "double": "#009e73"}
MARKERS = "ovs^DPX"  # by multiplicity
LINE_WIDTH = 0.1  # eV; the standard deviation of the envelope


def draw_spectrum(sticks: Axes, bars: Axes, roots: Sequence[RootResult]) -> None:
    """Oscillator strengths against energy, with dark states on the base line; and the make-up of each root."""
    energies = np.array([own.excitation_energy for own in roots[1:]]) * ELECTRONVOLTS
    strengths = np.array([own.oscillator_strength or 0.0 for own in roots[1:]])
    if strengths.max() > 1e-4:
        grid = np.linspace(energies.min() - 4 * LINE_WIDTH, energies.max() + 4 * LINE_WIDTH, 800)
        sticks.fill_between(
            grid, np.exp(-(((grid[:, None] - energies) / LINE_WIDTH) ** 2) / 2) @ strengths, color="0.9"
        )
    sticks.vlines(energies, 0, strengths, [_colour(own) for own in roots[1:]])
    _scatter(sticks, energies, strengths, roots[1:])
    top, known = (
        max(1.15 * strengths.max(), sticks.get_ylim()[1], 0.01),
        any(r.oscillator_strength is not None for r in roots),
    )
    label = "Oscillator strength" if known else "Oscillator strengths are not known"
    sticks.set(xlabel="Excitation energy / eV", ylabel=label, ylim=(-0.05 * top, top))
    _legend(sticks, roots)
    filled = np.zeros(len(roots))
    for kind, colour in COLOURS.items():
        weights = np.array([(own.character or {}).get(kind, 0.0) for own in roots])
        bars.bar(range(len(roots)), weights, bottom=filled, color=colour)
        filled += weights
    bars.set(xlabel="Root", ylabel="Character", ylim=(0, 1))
    bars.locator_params(axis="x", integer=True)


def draw_aggregate(couplings: Axes, spread: Axes, result: Result) -> None:
    """Each distinct pair's couplings against its distance, and over how many molecules each root spreads."""
    assert isinstance(result.many_body, ExcitonsReport)
    pairs = result.many_body.pairs
    for name in dict.fromkeys(name for pair in pairs for name in pair["couplings"] if "-" not in name):
        points = [(p["distance"] or k, abs(p["couplings"].get(name, np.nan))) for k, p in enumerate(pairs)]
        couplings.plot(*(np.array(points) * [1, 1000 * ELECTRONVOLTS]).T, "o", mfc="none", label=name)
    couplings.set(xlabel="Distance / Å" if pairs and pairs[0]["distance"] else "Pair", ylabel="|Coupling| / meV")
    if couplings.lines:
        couplings.legend(fontsize="small")
    roots = [root for root in result.roots if root.participation]
    energies = [root.excitation_energy * ELECTRONVOLTS for root in roots]
    _scatter(spread, energies, [root.participation or 0.0 for root in roots], roots)
    spread.set(xlabel="Excitation energy / eV", ylabel="Molecules", ylim=(0, None))


def draw_roots(axes: Axes, x: Sequence[float], points: Sequence[Result], zeros: Sequence[float], scale: float) -> None:
    """Each root less its point's zero. A line joins the k-th roots of one multiplicity, since only others cross it."""
    lines: dict[tuple[int | None, int], list[tuple[float, float, RootResult]]] = {}
    for place, point, zero in zip(x, points, zeros):
        for k, root in enumerate(point.roots if point.converged else ()):
            rank = sum(own.multiplicity == root.multiplicity for own in point.roots[:k])
            lines.setdefault((root.multiplicity, rank), []).append((place, (root.energy - zero) * scale, root))
    for line in lines.values():
        places, energies, roots = zip(*line)
        axes.plot(places, energies, c="0.7", lw=0.8, zorder=1)
        _scatter(axes, places, energies, roots)
    _legend(axes, [root for point in points for root in point.roots])


def _scatter(axes: Axes, x: Sequence[float] | Array, y: Sequence[float] | Array, roots: Sequence[RootResult]) -> None:
    for one, other, root in zip(x, y, roots):
        axes.plot(one, other, _marker(root.multiplicity), c=_colour(root), ms=5, mec="w", mew=0.3, zorder=3)


def _legend(axes: Axes, roots: Sequence[RootResult]) -> None:
    handles = [Line2D([], [], c=colour, lw=5, label=kind.replace("_", " ")) for kind, colour in COLOURS.items()]
    for spin in sorted({own.multiplicity for own in roots if own.multiplicity}):
        name = SPIN_NAMES[spin - 1] if spin <= len(SPIN_NAMES) else f"2S+1 = {spin}"
        handles.append(Line2D([], [], c="k", ls="", marker=_marker(spin), mfc="none", label=name))
    axes.legend(handles=handles, fontsize="small", ncols=2)


def _colour(root: RootResult) -> str:
    return COLOURS[max(root.character, key=root.character.__getitem__)] if root.character else "0.5"


def _marker(multiplicity: int | None) -> str:
    return MARKERS[(multiplicity - 1) % len(MARKERS)] if multiplicity else "."
