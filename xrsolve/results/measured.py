"""A measured spectrum from a file of two columns, to be drawn behind a computed one."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xrsolve.deck.text import is_number, parse_number, quoted, read_text
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.results.units import ELECTRONVOLTS, NANOMETRES, WAVENUMBERS

# The largest number that each unit has in an optical spectrum. The three ranges hardly overlap.
LARGEST = {"eV": 50.0, "nm": 2500.0, "cm-1": np.inf}


class Measured(NamedTuple):
    """A measured curve by ascending energy in eV, with the name of its file and the unit that the file has."""

    energies: Array
    intensities: Array
    name: str
    unit: str


def from_electronvolts(energies: Array, unit: str) -> Array:
    """These energies in one of the units eV, nm and cm-1."""
    return NANOMETRES / energies if unit == "nm" else energies * (WAVENUMBERS / ELECTRONVOLTS if unit == "cm-1" else 1)


def read_measured(path: Path, unit: str | None) -> Measured:
    """The curve in the first two columns of a text file. Without a `unit`, the size of the numbers tells it."""
    rows = []
    for line in read_text(path, 2**25).splitlines():
        has_decimal_commas = ";" in line or re.fullmatch(r"\s*\S*\d,\d\S*\s+\S+.*", line) and ", " not in line
        cells = re.findall(r'[^\s;,"]+', line.replace(",", ".") if has_decimal_commas else line)[:2]
        if len(cells) == 2 and all(map(is_number, cells)):
            rows.append([parse_number(cell) for cell in cells])
    if len(rows) < 2 or min(x for x, _ in rows) <= 0:
        raise InputError(
            f"{quoted(path)} needs lines of two numbers: a positive energy or wavelength, and an intensity"
        )
    positions, intensities = np.array(rows, float).T
    steps = np.diff(positions)
    if steps.min() < 0 < steps.max() and np.all(np.diff(intensities) * np.diff(intensities)[0] > 0):
        raise InputError(f"{quoted(path)} seems to have its intensities first; exchange its two columns")
    unit = unit or next(name for name, largest in LARGEST.items() if positions.max() <= largest)
    energies = NANOMETRES / positions if unit == "nm" else positions / from_electronvolts(np.ones(1), unit)
    order = np.argsort(energies)
    return Measured(energies[order], intensities[order], path.name, unit)
