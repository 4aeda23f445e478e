"""Large matrices that stay in memory if they fit, and otherwise go to a temporary file."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np


@contextmanager
def scratch_file() -> Iterator[Any]:
    """Open an HDF5 file in TMPDIR. The file has no name, so even a killed job leaves nothing behind."""
    with tempfile.TemporaryFile(prefix="xrsolve-") as stream, h5py.File(stream, "w") as file:
        yield file


@contextmanager
def scratch_matrix(rows: int, columns: int, memory: float, precision: type = np.float64) -> Iterator[Any]:
    """An uninitialized matrix to read and write by slices. It is on disk if it takes more than `memory` bytes."""
    if np.dtype(precision).itemsize * rows * columns <= memory:
        yield np.empty((rows, columns), precision)
        return
    with scratch_file() as file:
        yield file.create_dataset("matrix", (rows, columns), precision)


def runs(start: int, stop: int, longest: float) -> list[slice]:
    """Consecutive slices of nearly equal length, at least 1 and at most `longest`, from start to stop."""
    length = stop - start
    step = max(1, int(min(longest, length)))
    count = math.ceil(length / step)
    return [slice(start + length * k // count, start + length * (k + 1) // count) for k in range(count)]
