"""Results as plain arrays, for users who open a result file with an HDF5 reader. xrsolve never reads them back.

Energies are in hartree, and NaN stands for a number that is not known. docs/reference/files.md lists the arrays.
"""

from collections.abc import Mapping, Sequence

import h5py
import numpy as np

from xrsolve.deck.text import printable
from xrsolve.numerics.arrays import Array
from xrsolve.results.codec import Tree
from xrsolve.results.sections import Couplings
from xrsolve.results.types import CHARACTERS, Result, RootResult


def scan_columns(points: Sequence[Result]) -> Tree:
    """The file's group `table`, in which each array has one element a point."""
    return {
        "index": np.array([point.index for point in points]),
        "converged": np.array([point.converged for point in points]),
        "energy": _column([point.energy for point in points]),
        "interaction_energy": _column([point.interaction_energy for point in points]),
        "error_estimate": _column([point.error_estimate for point in points]),
        "variables": _columns_by_name([point.variables for point in points]),
        "by_order": _columns_by_name([point.by_order for point in points]),
        "references": _columns_by_name([point.references for point in points]),
        "interaction_terms": _columns_by_name([point.interaction_terms for point in points]),
    }


def point_columns(result: Result) -> Tree:
    """The members of a point's group that repeat numbers from its JSON summary."""
    return {
        "energies": result.energies,
        "by_order": result.by_order,
        "references": result.references,
        "variables": result.variables,
        "converged": result.converged,
        "roots": _root_columns(result.roots),
        "couplings": _coupling_arrays(result.couplings) if result.couplings else None,
    }


def _root_columns(roots: Sequence[RootResult]) -> Tree:
    """Arrays with one element a root. The dipoles are [root, axis]."""
    characters = [root.character or {} for root in roots]
    return {
        "energy": _column([root.energy for root in roots]),
        "multiplicity": _column([root.multiplicity for root in roots]),
        "excitation_energy": _column([root.excitation_energy for root in roots]),
        "oscillator_strength": _column([root.oscillator_strength for root in roots]),
        "dipole": np.array([root.dipole or [np.nan] * 3 for root in roots]),
        "character": {kind: _column([weights.get(kind) for weights in characters]) for kind in CHARACTERS},
    }


def _coupling_arrays(couplings: Couplings) -> Tree:
    labels = np.array([printable(label) for label in couplings.labels], dtype=h5py.string_dtype())
    return {"labels": labels, "matrix": np.array(couplings.matrix)}


def _column(values: Sequence[float | None]) -> Array:
    return np.array(values, dtype=float)  # None becomes NaN


def _columns_by_name(rows: Sequence[Mapping[str, float]]) -> Tree:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: _column([row.get(name) for row in rows]) for name in names}
