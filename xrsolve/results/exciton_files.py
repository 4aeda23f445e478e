"""A stored exciton Hamiltonian, and its export for dynamics programs. All is in atomic units."""

import json
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse import csr_array, triu

from xrsolve.errors import InputError
from xrsolve.results.codec import Tree
from xrsolve.results.hdf5 import replacing
from xrsolve.results.store import load_entry, point_name

DENSE_UP_TO = 2000  # products


def stored_excitons(path: Path, index: int) -> Tree | None:
    return load_entry(path, point_name(index), "excitons")


def hamiltonian_of(stored: Tree) -> csr_array:
    """Over all products, counted from the ground state's energy."""
    size = len(stored["multiplicities"])
    upper = csr_array((stored["values"], (stored["rows"], stored["columns"])), shape=(size, size))
    return upper + triu(upper, 1).T


def write_hamiltonian(path: Path, stored: Tree | None) -> None:
    """As NumPy's .npz, as .json, as HDF5 or, with any other suffix, as text."""
    if stored is None:
        raise InputError("--hamiltonian needs a result of many_body.method excitons; otherwise see `xr.couplings`")
    matrix = hamiltonian_of(stored).tocoo()
    fields = {key: value for key, value in stored.items() if key != "populations"}
    fields |= {"labels": stored["labels"].split("\n"), "rows": matrix.row, "columns": matrix.col, "values": matrix.data}
    fields |= {"matrix": matrix.toarray()} if matrix.shape[0] <= DENSE_UP_TO else {}
    write = {".npz": _as_npz, ".json": _as_json, ".h5": _as_hdf5, ".hdf5": _as_hdf5}.get(path.suffix.lower(), _as_text)
    with replacing(path) as temporary:
        write(temporary, fields)


def _as_npz(path: Path, fields: Tree) -> None:
    with path.open("wb") as stream:
        np.savez(stream, **fields)


def _as_json(path: Path, fields: Tree) -> None:
    path.write_text(json.dumps(fields, default=np.ndarray.tolist))


def _as_hdf5(path: Path, fields: Tree) -> None:
    with h5py.File(path, "w", locking=False) as file:
        file.update(fields)


def _as_text(path: Path, fields: Tree) -> None:
    """The products are comments, so that any reader of tables gets just the matrix."""
    unknown = np.full((len(fields["labels"]), 3), np.nan)
    vectors = np.hstack([fields.get("positions", unknown), fields.get("transition_dipoles", unknown)])
    lines = [
        f"Exciton Hamiltonian in atomic units, counted from the ground state at {fields['ground_energy']:.10f}",
        "product  multiplicity  position (x y z)  transition dipole (x y z)  label",
        *(
            f"{k} {spin} {' '.join(f'{x:.8g}' for x in row)} {label}"
            for k, (spin, row, label) in enumerate(zip(fields["multiplicities"], vectors, fields["labels"]))
        ),
        "row  column  value",
    ]
    table = np.column_stack([fields["rows"], fields["columns"], fields["values"]])
    np.savetxt(path, table, "%d %d %.12e", header="\n".join(lines), encoding="utf-8")
