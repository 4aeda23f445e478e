"""Pictures of a spectrum, and of where in an aggregate a root sits."""

import numpy as np
from matplotlib.figure import Figure

from xrsolve.deck.geometry import BOHR
from xrsolve.errors import InputError
from xrsolve.results.absorption import Absorption
from xrsolve.results.codec import Tree
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS


def absorption_figure(spectrum: Absorption) -> Figure:
    """With the circular dichroism below it, unless the system is achiral."""
    dichroism = spectrum.circular_dichroism
    chiral = dichroism is not None and np.abs(dichroism).max() > 1e-2 * spectrum.absorption.max()
    figure = Figure(figsize=(7, 3.6 + 2.2 * chiral), layout="constrained")
    axes = figure.subplots(1 + chiral, sharex=True, squeeze=False)[:, 0]
    axes[0].fill_between(spectrum.energies, spectrum.absorption, color="0.85", label="isotropic")
    for name, curve in spectrum.polarized.items():
        axes[0].plot(spectrum.energies, curve, label=f"along {name.replace('_', ' ')}")
    axes[0].set(ylabel="Oscillator strength per eV", ylim=(0, None))
    axes[0].legend()
    if chiral:
        axes[1].plot(spectrum.energies, dichroism, "k")
        axes[1].axhline(0, color="0.7", linewidth=0.8)
        axes[1].set(ylabel="Rotatory strength\n/ 10⁻⁴⁰ cgs per eV")
    axes[-1].set(xlabel="Energy / eV")
    return figure


def population_figure(result: Result, stored: Tree | None, root: int) -> Figure:
    """The molecules' centres in three views, each with an area in proportion to its share of the excitation."""
    if stored is None:
        raise InputError("--root needs a result of many_body.method excitons")
    if not 0 <= root < len(result.roots):
        raise InputError(f"--root {root} is not among the roots, which are 0 to {len(result.roots) - 1}")
    shares, found = stored["populations"][root], result.roots[root]
    figure = Figure(figsize=(11, 4), layout="constrained")
    spread = f", over {found.participation:.1f} molecules" if found.participation else ""
    figure.suptitle(f"Root {root}: {found.excitation_energy * ELECTRONVOLTS:.3f} eV{spread}")
    if "centres" not in stored:
        axes = figure.subplots()
        axes.bar(range(len(shares)), shares)
        axes.set(xlabel="Fragment", ylabel="Share of the excitation", xticks=range(len(shares)))
        return figure
    order, largest = np.argsort(shares), max(shares.max(), 1e-12)
    centres, areas = stored["centres"][order] * BOHR, min(400, 12_000 / len(shares) ** 0.75) * shares[order] / largest
    for axes, (j, k) in zip(figure.subplots(1, 3), ((0, 1), (0, 2), (1, 2))):
        axes.plot(centres[:, j], centres[:, k], ".", color="0.75", markersize=3, zorder=0)
        dots = axes.scatter(centres[:, j], centres[:, k], areas, shares[order], vmin=0, vmax=largest, cmap="viridis_r")
        axes.set(xlabel=f"{'xyz'[j]} / Å", ylabel=f"{'xyz'[k]} / Å")
        axes.set_aspect("equal", "datalim")
        axes.margins(0.15)
    figure.colorbar(dots, label="Share of the excitation")
    return figure
