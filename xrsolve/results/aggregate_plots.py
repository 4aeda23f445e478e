"""The pictures of an absorption spectrum, and of where in an aggregate a root sits."""

import numpy as np
from matplotlib.figure import Figure

from xrsolve.deck.geometry import BOHR
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.results.absorption import Absorption
from xrsolve.results.codec import Tree
from xrsolve.results.exciton_files import StoredExcitons
from xrsolve.results.figures import literal
from xrsolve.results.measured import Measured, from_electronvolts
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS

CHIRAL = 1e-2  # 1e-40 cgs per unit of oscillator strength; weaker dichroism is taken for noise, and gets no panel


def absorption_figure(spectrum: Absorption, measured: Measured | None = None, unit: str | None = None) -> Figure:
    """The figure of `xrsolve spectrum`: the absorption and, unless the system is achiral, the dichroism below it.

    A `measured` curve is drawn behind, scaled to the same height. The axis has the `unit` eV, nm or cm-1.
    """
    unit = unit or (measured.unit if measured else "eV")
    dichroism, positions = spectrum.circular_dichroism, from_electronvolts(spectrum.energies.clip(1e-3), unit)
    chiral = dichroism is not None and np.abs(dichroism).max() > CHIRAL * spectrum.absorption.max()
    figure = Figure(figsize=(7, 5.8 if chiral else 3.6), layout="constrained")
    panels = figure.subplots(2 if chiral else 1, sharex=True, squeeze=False)[:, 0]
    if measured:
        scaled = measured.intensities * spectrum.absorption.max() / max(measured.intensities.max(), 1e-300)
        label = literal(f"{measured.name}, scaled")
        panels[0].fill_between(from_electronvolts(measured.energies, unit), scaled, color="0.85", label=label)
        panels[0].plot(positions, spectrum.absorption, "k", label="computed")
    else:
        panels[0].fill_between(positions, spectrum.absorption, color="0.85", label="unpolarized")
    for name, curve in spectrum.polarized.items():
        panels[0].plot(positions, curve, label=f"along {name.replace('_', ' ')}")
    quantity = "Share of the photons" if spectrum.is_emission else "Oscillator strength"
    panels[0].set(ylabel=f"{quantity} per eV", ylim=(0, None), xlim=(positions.min(), positions.max()))
    panels[0].legend()
    if chiral:
        panels[1].plot(positions, dichroism, "k")
        panels[1].axhline(0, color="0.7", linewidth=0.8)
        panels[1].set(ylabel="Rotatory strength\n/ 10⁻⁴⁰ cgs per eV")
    panels[-1].set(xlabel={"eV": "Energy / eV", "nm": "Wavelength / nm", "cm-1": "Wavenumber / cm⁻¹"}[unit])
    return figure


def population_figure(result: Result, stored: Tree | None, root: int) -> Figure:
    """The figure of `xrsolve plot --root`: each molecule's share of a root's excitation, from the `stored` excitons.

    Fragments that have no atoms of their own get bars, and all others a map.
    """
    if stored is None:
        raise InputError("--root needs a result of many_body.method excitons")
    if not 0 <= root < len(result.roots):
        raise InputError(f"--root {root} is not among the roots, which are 0 to {len(result.roots) - 1}")
    excitons = StoredExcitons.of(stored)
    shares = excitons.populations[root]
    state = result.roots[root]
    figure = Figure(figsize=(11, 4), layout="constrained")
    spread = f", over {state.participation:.1f} molecules" if state.participation else ""
    figure.suptitle(f"Root {root}: {state.excitation_energy * ELECTRONVOLTS:.3f} eV{spread}")
    if excitons.centres is None:
        axes = figure.subplots()
        axes.bar(range(len(shares)), shares)
        axes.set(xlabel="Fragment", ylabel="Share of the excitation", xticks=range(len(shares)))
    else:
        _draw_three_views(figure, excitons.centres * BOHR, shares)
    return figure


def _draw_three_views(figure: Figure, centres: Array, shares: Array) -> None:
    """Draw the centres[molecule, axis], in ångström, along z, y and x, as dots with areas like their `shares`."""
    largest_last = np.argsort(shares)  # so that no small dot hides a large one
    centres, shares = centres[largest_last], shares[largest_last]
    largest = max(shares.max(), 1e-12)  # the ground state has no excitation to share
    largest_area = min(400, 12_000 / len(shares) ** 0.75)  # in points^2; the more molecules, the less room for each
    areas = largest_area * shares / largest
    for axes, (j, k) in zip(figure.subplots(1, 3), ((0, 1), (0, 2), (1, 2))):
        axes.plot(centres[:, j], centres[:, k], ".", color="0.75", markersize=3, zorder=0)
        dots = axes.scatter(centres[:, j], centres[:, k], areas, shares, vmin=0, vmax=largest, cmap="viridis_r")
        axes.set(xlabel=f"{'xyz'[j]} / Å", ylabel=f"{'xyz'[k]} / Å")
        axes.set_aspect("equal", "datalim")
        axes.margins(0.15)
    figure.colorbar(dots, label="Share of the excitation")
