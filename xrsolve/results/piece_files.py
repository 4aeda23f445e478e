"""The finished pieces of work in a result file and its parts, read by name and checked against their checksums.

A piece lies under pieces/NAME, or is a checkpoint or a point whose attribute `piece` has its name.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from xrsolve.errors import DamagedError, InputError
from xrsolve.results.codec import Tree
from xrsolve.results.hdf5 import read_tree, reading, storable_text, write_tree
from xrsolve.results.loading import ENTRY_KINDS, entry_names, part_files
from xrsolve.results.piece_names import CHECKSUM, NAME, USES, PieceNames

PIECES = "pieces"  # the group of a file or a part


def write_entry(group: h5py.Group, tree: Tree) -> None:
    """Write a tree. If it is a piece, its NAME and USES become attributes, beside a checksum of it all."""
    members = {name: value for name, value in tree.items() if name not in (NAME, USES)}
    write_tree(group, members)
    if NAME in tree:
        group.attrs.update({NAME: tree[NAME], USES: tree[USES], CHECKSUM: _checksum(tree)})


def read_entry(group: h5py.Group) -> Tree:
    """The tree that `write_entry` wrote. Raises ValueError if a piece has changed since."""
    tree = read_tree(group)
    if NAME not in group.attrs:
        return tree
    tree |= {NAME: group.attrs[NAME], USES: group.attrs[USES]}
    if group.attrs[CHECKSUM] != _checksum(tree):
        raise ValueError("a piece does not match its checksum")
    return tree


def _checksum(node: Any, so_far: int = 0) -> int:
    """A CRC of a tree's names, shapes and values, which is the same before it is written and after it is read."""
    if isinstance(node, dict):
        for name in sorted(name for name, value in node.items() if value is not None):
            so_far = _checksum(node[name], zlib.crc32(name.encode(), so_far))
        return so_far
    if isinstance(node, str | bytes):
        return zlib.crc32(node if isinstance(node, bytes) else storable_text(node).encode(), so_far)
    array = np.asarray(node)
    if array.dtype == object:  # of texts
        return _checksum({str(k): text for k, text in enumerate(array.ravel())}, so_far)
    # A scalar comes back from the file as a Python number, without its dtype.
    widened = np.ascontiguousarray(array, np.result_type(array, float))
    return zlib.crc32(widened.data, zlib.crc32(repr(array.shape).encode(), so_far))


class _Place(NamedTuple):
    file: Path  # the result file, or one of its parts
    entry: str


class PieceFile:
    """The pieces of the result file `path`, which is only read. Its job may be running, or have been killed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names = PieceNames()
        self.parts: set[Path] = set()  # that are sound, and belong to the file
        self.damaged_parts: list[Path] = []
        self.missing = 0  # the number of pieces that its points have used, and that it does not have
        self._places: dict[str, _Place] = {}
        self._stamp: tuple[int, int] | None = None  # of the file as it was listed

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._places))

    def list_pieces(self) -> None:
        """Find out which pieces the file and its parts have. Raises InputError if the file itself is of no use."""
        parts = [part for kind in ENTRY_KINDS for part in part_files(self.path, kind).values()]
        with reading(self.path) as file:
            self._stamp = self._stamp_now()
            run = file.attrs["run"]
            used = self._list(self.path, file)
        for part in parts:
            try:
                with reading(part) as file:
                    if file.attrs["run"] == run:
                        used |= self._list(part, file)
                        self.parts.add(part)
            except InputError:
                if part.exists():  # or else its job has merged it meanwhile
                    self.damaged_parts.append(part)
        self.missing = sum(self.names.match(name) is None for name in used)

    def enter(self, name: str, file: Path, entry: str) -> None:
        """Record that a piece is the `entry` of a `file`, which is the result file or a part."""
        self.names.add(name)
        self._places[name] = _Place(file, entry)

    def get(self, name: str) -> Tree | None:
        """The piece whose name matches, or None if there is none. Raises InputError if it cannot be read."""
        found = self.names.match(name)
        if found is None:
            return None
        if self._stamp and self._stamp != self._stamp_now():  # its job has merged the parts, or it has been replaced
            self.names, self._places = PieceNames(), {}
            self.list_pieces()
            return self.get(name)
        with reading(self._places[found].file) as file:
            tree = {NAME: found, USES: ""} | read_entry(file[self._places[found].entry])
        if tree[NAME] != found:
            raise DamagedError(f"{self.path} has one piece in the place of another")
        return tree

    def _list(self, path: Path, file: h5py.File) -> set[str]:
        """Enter the pieces of an open file or part, and return the names of those that its points have used."""
        used = set()
        for entry in entry_names(file, PIECES):
            self.enter(entry.partition("/")[2], path, entry)
        for entry in (entry for kind in ENTRY_KINDS for entry in entry_names(file, kind)):
            attributes = file[entry].attrs
            if NAME in attributes:
                self.enter(str(attributes[NAME]), path, entry)
                used.update(str(attributes[USES]).splitlines())
        return used

    def _stamp_now(self) -> tuple[int, int]:
        """The file's inode and time of change. A result file is never changed in place, but replaced."""
        with suppress(OSError):
            status = self.path.stat()
            return status.st_ino, status.st_mtime_ns
        return 0, 0
