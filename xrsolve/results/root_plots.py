"""Panels that show several roots. A root's colour is its largest character, and its marker is its multiplicity."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xrsolve.deck.key_parsers import SPIN_NAMES
from xrsolve.numerics.arrays import Array
from xrsolve.results.sections import PairParameters
from xrsolve.results.types import Result, RootResult
from xrsolve.results.units import ELECTRONVOLTS

COLOURS = {"ground": "#555555", "local": "#0072b2", "charge_transfer": "#d55e00", "double": "#009e73"}
MARKERS = "ovs^DPX"  # by multiplicity, from the singlet
LINE_WIDTH = 0.1  # eV; the standard deviation of the envelope around the sticks, which only guides the eye
DARK = 1e-4  # the oscillator strength below which the table shows none; if all are lower, no envelope is drawn


def draw_spectrum(sticks: Axes, bars: Axes, roots: Sequence[RootResult]) -> None:
    """Draw the oscillator strengths against energy in one panel, and each root's character in the other."""
    _draw_sticks(sticks, roots)
    _draw_characters(bars, roots)


def _draw_sticks(axes: Axes, roots: Sequence[RootResult]) -> None:
    """Draw a stick for each excited root. Dark roots are markers on the base line."""
    excited = roots[1:]
    energies = np.array([root.excitation_energy for root in excited]) * ELECTRONVOLTS
    strengths = np.array([root.oscillator_strength or 0.0 for root in excited])
    if strengths.max() > DARK:
        grid = np.linspace(energies.min() - 4 * LINE_WIDTH, energies.max() + 4 * LINE_WIDTH, 800)
        gaussians = np.exp(-(((grid[:, None] - energies) / LINE_WIDTH) ** 2) / 2)
        axes.fill_between(grid, gaussians @ strengths, color="0.9")
    axes.vlines(energies, 0, strengths, [_colour(root) for root in excited])
    _scatter(axes, energies, strengths, excited)
    top = max(1.15 * strengths.max(), axes.get_ylim()[1], 0.01)
    has_strengths = any(root.oscillator_strength is not None for root in roots)
    label = "Oscillator strength" if has_strengths else "Oscillator strengths are not known"
    axes.set(xlabel="Excitation energy / eV", ylabel=label, ylim=(-0.05 * top, top))
    _legend(axes, roots)


def _draw_characters(axes: Axes, roots: Sequence[RootResult]) -> None:
    """Draw a stacked bar for each root, with the weight of each kind of product."""
    filled = np.zeros(len(roots))
    for kind, colour in COLOURS.items():
        weights = np.array([(root.character or {}).get(kind, 0.0) for root in roots])
        axes.bar(range(len(roots)), weights, bottom=filled, color=colour)
        filled += weights
    axes.set(xlabel="Root", ylabel="Character", ylim=(0, 1))
    axes.locator_params(axis="x", integer=True)


def draw_aggregate(couplings: Axes, spread: Axes, pairs: Sequence[PairParameters], roots: Sequence[RootResult]) -> None:
    """Draw each distinct pair's couplings against its distance, and over how many molecules each root spreads."""
    places = [pair.distance or number for number, pair in enumerate(pairs)]
    transfers = dict.fromkeys(name for pair in pairs for name in pair.couplings if "-" not in name)  # S1, not S1-CT
    for name in transfers:
        sizes = np.abs([pair.couplings.get(name, np.nan) for pair in pairs])
        couplings.plot(places, sizes * (1000 * ELECTRONVOLTS), "o", mfc="none", label=name)
    couplings.set(xlabel="Distance / Å" if pairs and pairs[0].distance else "Pair", ylabel="|Coupling| / meV")
    if couplings.lines:
        couplings.legend(fontsize="small")
    excited = [root for root in roots if root.participation]
    energies = [root.excitation_energy * ELECTRONVOLTS for root in excited]
    _scatter(spread, energies, [root.participation or 0.0 for root in excited], excited)
    spread.set(xlabel="Excitation energy / eV", ylabel="Molecules", ylim=(0, None))


def draw_roots(axes: Axes, x: Sequence[float], points: Sequence[Result], zeros: Sequence[float], scale: float) -> None:
    """Draw all roots of converged points along a scan, at `scale` times their energy above each point's zero.

    A line joins the k-th roots of one multiplicity, since roots of different multiplicities cross freely.
    """
    lines: dict[tuple[int | None, int], list[tuple[float, float, RootResult]]] = {}
    for place, point, zero in zip(x, points, zeros):
        for k, root in enumerate(point.roots):
            rank = sum(lower.multiplicity == root.multiplicity for lower in point.roots[:k])
            lines.setdefault((root.multiplicity, rank), []).append((place, (root.energy - zero) * scale, root))
    for line in lines.values():
        places, energies, roots = zip(*line)
        axes.plot(places, energies, c="0.7", lw=0.8, zorder=1)
        _scatter(axes, places, energies, roots)
    _legend(axes, [root for point in points for root in point.roots])


def _scatter(axes: Axes, xs: Sequence[float] | Array, ys: Sequence[float] | Array, roots: Sequence[RootResult]) -> None:
    for x, y, root in zip(xs, ys, roots):
        axes.plot(x, y, _marker(root.multiplicity), c=_colour(root), ms=5, mec="w", mew=0.3, zorder=3)


def _legend(axes: Axes, roots: Sequence[RootResult]) -> None:
    """Add a legend of all colours, and of the markers that these roots have."""
    handles = [Line2D([], [], c=colour, lw=5, label=kind.replace("_", " ")) for kind, colour in COLOURS.items()]
    for multiplicity in sorted({root.multiplicity for root in roots if root.multiplicity}):
        name = SPIN_NAMES[multiplicity - 1] if multiplicity <= len(SPIN_NAMES) else f"2S+1 = {multiplicity}"
        handles.append(Line2D([], [], c="k", ls="", marker=_marker(multiplicity), mfc="none", label=name))
    axes.legend(handles=handles, fontsize="small", ncols=2)


def _colour(root: RootResult) -> str:
    return COLOURS[max(root.character, key=root.character.__getitem__)] if root.character else "0.5"


def _marker(multiplicity: int | None) -> str:
    return MARKERS[(multiplicity - 1) % len(MARKERS)] if multiplicity else "."
