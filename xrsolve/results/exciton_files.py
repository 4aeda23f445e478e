"""An aggregate's stored exciton Hamiltonian, and its export for dynamics programs. All is in atomic units."""

import json
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse import csr_array, triu

from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.observables.model import ExcitonModel
from xrsolve.results.codec import Tree, restored
from xrsolve.results.hdf5 import replacing
from xrsolve.results.loading import load_entry, point_name

DENSE_UP_TO = 2000  # products; an export has the dense matrix too, while that takes at most 32 MB


@dataclass(frozen=True)
class StoredExcitons:
    """The group `excitons` of a result file. Its products are numbered through all multiplicities, from 0."""

    ground_energy: float  # which the Hamiltonian counts from
    rows: Array  # with `columns` and `values`, the Hamiltonian's elements on and above the diagonal
    columns: Array
    values: Array
    labels: str  # one line a product
    multiplicities: Array  # [product]
    molecules: Array  # [product, 2]: where its excitations sit; -1 for the ground state
    populations: Array  # [root, molecule]: the share of the excitation
    centres: Array | None = None  # [molecule, axis]; None for fragments without atoms of their own
    positions: Array | None = None  # [product, axis]: the mean of its molecules' centres
    transition_dipoles: Array | None = None  # [product, axis]: <product| mu |ground>
    magnetic_dipoles: Array | None = None  # [product, axis]: -i <product| m |ground>, about its position

    @classmethod
    def of(cls, tree: Tree) -> "StoredExcitons":
        """The group that `stored_excitons` has read."""
        return restored(cls, tree)

    def hamiltonian(self) -> csr_array:
        """The symmetric Hamiltonian over all products, less the ground state's energy."""
        size = len(self.multiplicities)
        upper = csr_array((self.values, (self.rows, self.columns)), shape=(size, size))
        return upper + triu(upper, 1).T


def stored_excitons(path: Path, index: int) -> Tree | None:
    """The group `excitons` of a file's point number `index`; None for a result of any other method."""
    return load_entry(path, point_name(index), "excitons")


def stored_model(path: Path, index: int) -> ExcitonModel | None:
    """The model of a file's point number `index`; None unless that is an infinite crystal, or has vibrations."""
    return restored(ExcitonModel, load_entry(path, point_name(index), "model"))


def write_hamiltonian(path: Path, stored: Tree | None) -> None:
    """Export the exciton Hamiltonian as NumPy's .npz, as .json, as HDF5 or, with any other suffix, as text."""
    if stored is None:
        raise InputError("--hamiltonian needs a result of many_body.method excitons; otherwise see `xr.couplings`")
    write = {".npz": _as_npz, ".json": _as_json, ".h5": _as_hdf5, ".hdf5": _as_hdf5}.get(path.suffix.lower(), _as_text)
    with replacing(path) as temporary:
        write(temporary, stored)


def _exported_arrays(stored: Tree) -> Tree:
    """All stored arrays but the populations, with both triangles of the Hamiltonian and the labels as a list."""
    excitons = StoredExcitons.of(stored)
    matrix = excitons.hamiltonian().tocoo()
    arrays = {name: array for name, array in stored.items() if name != "populations"}
    arrays |= {"labels": excitons.labels.split("\n"), "rows": matrix.row, "columns": matrix.col, "values": matrix.data}
    if matrix.shape[0] <= DENSE_UP_TO:
        arrays["matrix"] = matrix.toarray()
    return arrays


def _as_npz(path: Path, stored: Tree) -> None:
    with path.open("wb") as stream:
        np.savez(stream, **_exported_arrays(stored))


def _as_json(path: Path, stored: Tree) -> None:
    path.write_text(json.dumps(_exported_arrays(stored), default=np.ndarray.tolist))


def _as_hdf5(path: Path, stored: Tree) -> None:
    with h5py.File(path, "w", locking=False) as file:
        file.update(_exported_arrays(stored))


def _as_text(path: Path, stored: Tree) -> None:
    """Write lines of row, column and value. The products are comments, so that a reader of tables skips them."""
    excitons = StoredExcitons.of(stored)
    labels = excitons.labels.split("\n")
    unknown = np.full((len(labels), 3), np.nan)
    vectors = np.hstack([unknown if v is None else v for v in (excitons.positions, excitons.transition_dipoles)])
    comments = [
        f"Exciton Hamiltonian in atomic units, counted from the ground state at {excitons.ground_energy:.10f}",
        "product  multiplicity  position (x y z)  transition dipole (x y z)  label",
    ]
    for k, (multiplicity, components, label) in enumerate(zip(excitons.multiplicities, vectors, labels)):
        comments.append(f"{k} {multiplicity} {' '.join(f'{x:.8g}' for x in components)} {label}")
    comments.append("row  column  value")
    matrix = excitons.hamiltonian().tocoo()
    table = np.column_stack([matrix.row, matrix.col, matrix.data])
    np.savetxt(path, table, "%d %d %.12e", header="\n".join(comments), encoding="utf-8")
