"""Reading and writing single HDF5 files safely.

HDF5 gets a Python file object rather than a path, so it takes no file locks, which fail on many NFS mounts. None are
needed: a file is written under a temporary name, renamed, and never changed again.
"""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from xrsolve.errors import DamagedError, InputError, StorageError
from xrsolve.results.codec import Tree

FORMAT_VERSION = 4  # of the result files' layout; files of this and all earlier versions can be read
METADATA_CACHE = 2**17  # bytes; HDF5's default cache grows with the number of points, to tens of megabytes
TEMPORARY_DIGITS = 12  # random ones in a temporary file's name, so that two jobs do not choose the same


class _Guarded(io.FileIO):
    """A file that hides write errors from HDF5, and keeps the first in `failure`.

    HDF5 cannot close a file after such an error, and may crash at exit.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = view = memoryview(data).cast("B")
        try:
            while remaining and self.failure is None:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _opened(stream: io.IOBase, mode: str) -> h5py.File:
    """The HDF5 file in a stream, with a metadata cache of fixed size."""
    file = h5py.File(stream, mode)
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.initial_size = cache.min_size = cache.max_size = METADATA_CACHE
    file.id.set_mdc_config(cache)
    return file


def temporary_beside(path: Path) -> Path:
    """A new hidden name in the folder of `path`, from which a file can be renamed to `path` in one step."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:TEMPORARY_DIGITS]}.tmp")


def temporaries_beside(path: Path) -> Iterator[Path]:
    """The existing files that got their names from `temporary_beside(path)`."""
    return path.parent.glob(f".{escape(path.name)}.{'?' * TEMPORARY_DIGITS}.tmp")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which takes the place of `path` if all goes well."""
    temporary = temporary_beside(path)
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}; what was saved before is intact") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def writing(path: Path) -> Iterator[h5py.File]:
    """A new file that takes the place of `path` only once it is complete and on the disk."""
    with replacing(path) as temporary, _Guarded(temporary, "x+") as stream:
        try:
            with _opened(stream, "w") as file:
                file.attrs["format_version"] = FORMAT_VERSION
                yield file
        finally:
            if stream.failure is not None:
                raise stream.failure
        os.fsync(stream.fileno())


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """An open result file or part. A missing or malformed member, met inside the block, raises `DamagedError`."""
    try:
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        with stream, _opened(stream, "r") as file:
            version = file.attrs.get("format_version")
            if version is None:
                raise DamagedError(f"{path} is not an xrsolve result: it has no format_version")
            if int(version) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version}, newer than the {FORMAT_VERSION} that this xrsolve reads; "
                    "upgrade xrsolve"
                )
            yield file
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise DamagedError(f"{path} is truncated, damaged or not an xrsolve result ({error})") from None


def write_tree(group: h5py.Group, tree: Tree) -> None:
    """Write dicts as groups and all else but None as datasets."""
    for name, value in tree.items():
        if isinstance(value, dict):
            write_tree(group.require_group(name), value)
        elif isinstance(value, str):
            group[name] = storable_text(value)
        elif value is not None:
            group[name] = value


def storable_text(text: str) -> str:
    """The text without what HDF5 cannot hold, such as NUL."""
    return text.replace("\0", "").encode(errors="replace").decode()


def read_tree(node: h5py.Group | h5py.Dataset) -> Any:
    """A group as nested dicts, or a dataset as an array, a Python number or text."""
    if isinstance(node, h5py.Group):
        return {name: read_tree(child) for name, child in node.items()}
    value = node[()]
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if isinstance(value, np.generic) else value
