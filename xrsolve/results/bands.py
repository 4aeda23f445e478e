"""A crystal's bands along the standard path, in eV: as arrays, as a table of their edges, and as a picture."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from rich.console import RenderableType

from xrsolve.deck.geometry import BOHR
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.observables.bands import bands_along_path
from xrsolve.observables.model import ExcitonModel
from xrsolve.results.cells import plain_table
from xrsolve.results.units import ELECTRONVOLTS

NAMES = {"singlet": "singlet", "triplet": "triplet", "cation": "hole", "anion": "electron"}  # by kind of excitation


@dataclass(frozen=True)
class Bands:
    """The lowest bands along a path. A hole's energy is what it takes to remove an electron, so its lowest counts."""

    wave_vectors: Array  # [point, axis], in fractions of the reciprocal cell
    distances: Array  # [point], along the path, in 1 / Å
    labels: list[str]  # of each point; empty unless it is a special one
    energies: dict[str, Array]  # for `singlet`, `triplet`, `hole` and `electron`: [point, band], in eV

    @classmethod
    def of(cls, model: ExcitonModel | None) -> "Bands":
        """The bands of a stored model."""
        if model is None or model.crystal is None:
            raise InputError("bands need the result of an infinite crystal; give its structure `periodic: true`")
        path = model.crystal.path
        energies = {
            NAMES[kind]: bands_along_path(model, kind) * ELECTRONVOLTS for kind in NAMES if kind in model.blocks
        }
        return cls(path.wave_vectors, path.distances / BOHR, path.labels.split("\n"), energies)

    def to_dict(self) -> dict[str, list]:
        """The columns of --csv, by name."""
        columns = {"distance": self.distances.tolist(), "label": self.labels}
        columns |= {f"k_{axis}": values.tolist() for axis, values in zip("abc", self.wave_vectors.T)}
        for name, energies in self.energies.items():
            columns |= {f"{name}_{number}": band.tolist() for number, band in enumerate(energies.T, 1)}
        return columns


def band_table(bands: Bands) -> RenderableType:
    """The bottom and the width of each kind's lowest band."""
    rows = []
    for name, energies in bands.energies.items():
        lowest = energies[:, 0]
        bottom = int(np.argmin(lowest.round(7)))
        place = bands.labels[bottom] or " ".join(f"{x:z.2f}" for x in bands.wave_vectors[bottom])
        rows.append([name.capitalize(), f"{lowest.min():.4f}", place, f"{1000 * np.ptp(lowest):.1f}"])
    return plain_table(["Lowest band", "Bottom / eV", "At k", "Width along the path / meV"], rows)


def bands_figure(bands: Bands) -> Figure:
    """One panel for each kind. Holes are drawn downwards, as valence bands usually are."""
    figure = Figure(figsize=(8, 0.6 + 2.0 * len(bands.energies)), layout="constrained")
    panels = figure.subplots(len(bands.energies), sharex=True, squeeze=False)[:, 0]
    ticks: dict[float, list[str]] = {}
    for distance, label in zip(bands.distances.round(6).tolist(), bands.labels):
        if label:
            ticks.setdefault(distance, []).append(label)
    jumps = 1 + np.flatnonzero(np.diff(bands.distances) < 1e-9)
    for panel, name in zip(
        panels, (name for name in ("singlet", "triplet", "electron", "hole") if name in bands.energies)
    ):
        energies = -bands.energies[name] if name == "hole" else bands.energies[name]
        for distances, piece in zip(np.split(bands.distances, jumps), np.split(energies, jumps)):
            panel.plot(distances, piece, color="C0", linewidth=1.2)
        panel.set(ylabel=f"{name.capitalize()}s / eV", xlim=bands.distances[[0, -1]])
        panel.set_xticks(list(ticks), ["|".join(labels) for labels in ticks.values()])
        panel.grid(axis="x")
    return figure
