"""Writing a result file while its job runs, so that a job that is killed at any moment can be resumed.

Rewriting the file after every point would make a scan's time grow as the square of its length. So each point or
checkpoint goes into a *part*, a small file in FILE.parts/, and `consolidate` merges the parts at the end.
loading.py reads both, and its main functions are offered here too.

The finished pieces of work stay in the file, for `--reuse` (see piece_files.py). One that is *held* waits in memory,
and goes into the next part beside that part's own entry.
"""

import json
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import h5py

from xrsolve.errors import DamagedError, InputError, StorageError
from xrsolve.results.codec import Tree, as_json_text
from xrsolve.results.columns import point_columns, scan_columns
from xrsolve.results.hdf5 import reading, temporaries_beside, temporary_beside, write_tree, writing
from xrsolve.results.identity import Identity, check_same_calculation
from xrsolve.results.loading import (
    ENTRY_KINDS,
    checkpoint_name,
    chosen_point,
    entry_names,
    load_entry,
    load_results,
    part_file,
    part_files,
    parts_folder,
    point_name,
    read_entries,
    read_summary,
)
from xrsolve.results.piece_files import PIECES, PieceFile, read_entry, write_entry
from xrsolve.results.piece_names import NAME, PieceNames
from xrsolve.results.types import Record, Result

__all__ = ["Store", "chosen_point", "load_entry", "load_results", "point_name"]


class Store:
    """The one writer of a result file. A file that is not resumed stays as it is until there is something to save.

    `header` is what the file holds apart from its points, such as the deck and the basis. An existing file is continued
    if `resume` and if it has the same `identity`, is replaced if `force`, and is otherwise refused. The file that
    replaces another starts with all pieces that are `inherited`, so that none is lost if its job is killed.
    """

    def __init__(
        self, path: Path, header: Tree, identity: Identity, resume: bool, force: bool, inherited: Iterable[Tree] = ()
    ) -> None:
        self.path = path
        self.saved: dict[int, Result] = {}  # the points in the file and its parts, by index
        self.damaged: list[Path] = []  # the parts that resuming could not read, and deleted
        self.pieces = PieceFile(path)  # those in the file and its parts, and those that are held
        self.is_begun = False  # whether the file on the disk is this job's
        self._held: dict[str, Tree] = {}
        self._inherited = inherited
        self._header = header | {"identity": json.dumps(identity)}
        self._force = force
        self._run = uuid.uuid4().hex  # marks the parts that belong to this file
        self._resumed_checkpoints: set[str] = set()
        self._check_writable()
        if resume and path.exists():
            self._resume()
        else:
            self._check_free()

    def save_point(self, record: Record) -> None:
        """Save a point's result and arrays, in place of any earlier ones for its index."""
        result = record.result
        self._save(point_name(result.index), record.arrays | point_columns(result) | {"summary": as_json_text(result)})
        self.saved[result.index] = result

    def save_checkpoint(self, index: int, what: str, tree: Tree) -> None:
        """Save work on point number `index`, under the name `what`."""
        name = checkpoint_name(index, what)
        self._save(name, tree)
        if NAME in tree:
            self.pieces.enter(tree[NAME], part_file(self.path, name), name)

    def hold_piece(self, tree: Tree) -> None:
        """Keep a piece that the file lacks, and write it with whatever is saved next."""
        if not self.pieces.names.match(tree[NAME]):
            self.pieces.names.add(tree[NAME])
            self._held[tree[NAME]] = tree

    def piece(self, name: str) -> Tree | None:
        """The piece whose name matches, if this job or the one that it resumes has made it, and it is sound."""
        found = self.pieces.names.match(name)
        if found in self._held:
            return self._held[found]
        with suppress(DamagedError):
            return self.pieces.get(name)
        return None

    def checkpoint(self, index: int, what: str) -> Tree | None:
        """The checkpoint `what` of point number `index`, if the job that is being resumed left a sound one."""
        name = checkpoint_name(index, what)
        if name in self._resumed_checkpoints:
            with suppress(DamagedError):
                return read_entries(self.path, read_entry, name)[0].get(name)
        return None

    def consolidate(self) -> None:
        """Merge the parts into the file. Of a converged point's checkpoints, only the finished pieces stay."""
        if not self.is_begun:
            return
        parts = self._parts()
        if parts or self._held:
            with writing(self.path) as merged:
                self._write_header(merged)
                kept = PieceNames()
                # The points come first, since a file that has inherited one as a piece need not hold it twice.
                for source in [*parts.values(), self.path]:
                    with reading(source) as file:
                        self._copy_entries(file, source, merged, parts, kept)
                _write_pieces(merged, (tree for name, tree in self._held.items() if not kept.match(name)))
            self._held = {}
        self._remove_leftovers()

    def _copy_entries(
        self, file: h5py.File, source: Path, merged: h5py.File, parts: dict[str, Path], kept: PieceNames
    ) -> None:
        """Copy those entries of the file or of one part that are still needed, and that no other part replaces.

        `kept` has the pieces that are in the merged file, and gets those that are copied.
        """
        for kind in (*ENTRY_KINDS, PIECES):
            for name in entry_names(file, kind):
                piece = file[name].attrs.get(NAME)
                is_newest = parts.get(name, self.path) == source
                if kind != PIECES and is_newest and not self._is_spent_checkpoint(name):
                    file.copy(name, merged.require_group(kind))
                elif piece and not kept.match(piece):
                    file.copy(name, merged.require_group(PIECES), piece)
                else:
                    continue
                if piece:
                    kept.add(piece)

    def _is_spent_checkpoint(self, name: str) -> bool:
        """Whether an entry is a checkpoint of a point that has converged."""
        kind, _, label = name.partition("/")
        point = self.saved.get(int(label.partition("-")[0]))
        return kind == "checkpoints" and point is not None and point.converged

    def _parts(self) -> dict[str, Path]:
        return {name: part for kind in ENTRY_KINDS for name, part in part_files(self.path, kind).items()}

    def _resume(self) -> None:
        """Take over the file and its sound parts, if they are of the same calculation."""
        earlier = load_results(self.path)
        with reading(self.path) as file:
            format_version = int(file.attrs["format_version"])
            self._run = file.attrs["run"]
        identity = json.loads(self._header["identity"])  # through JSON like the stored one, so that tuples are lists
        check_same_calculation(self.path, earlier.identity, format_version, identity)
        self.is_begun = True
        self._delete_unusable_parts()
        if self.damaged:  # a point's summary may have been readable although its arrays were not
            earlier = load_results(self.path)
        self.saved = {result.index: result for result in earlier}
        checkpoints, _ = read_entries(self.path, lambda group: None, "checkpoints")
        self._resumed_checkpoints = set(checkpoints)
        self.pieces.list_pieces()

    def _delete_unusable_parts(self) -> None:
        """Delete the parts that are damaged, and those that another job left."""
        for name, part in self._parts().items():
            try:
                with reading(part) as file:
                    for entry in (name, *entry_names(file, PIECES)):  # all of it, since it will have to be merged
                        read_entry(file[entry])
                    if name.startswith("points"):
                        read_summary(file[name])
                    if file.attrs["run"] == self._run:
                        continue
            except DamagedError:
                self.damaged.append(part)
            part.unlink()

    def _check_writable(self) -> None:
        """Fail before any work is done if the folder takes no file, as on a full disk."""
        try:
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"cannot write {self.path}: it is not a regular file")
            probe = temporary_beside(self.path)
            try:
                probe.write_bytes(bytes(512))
            finally:
                with suppress(OSError):
                    probe.unlink()
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None

    def _check_free(self) -> None:
        if self.path.exists() and not self._force:
            raise InputError(
                f"{self.path} exists; continue it with --resume, replace it with --force, or choose -o FILE"
            )

    def _save(self, name: str, tree: Tree) -> None:
        """Write one entry and the held pieces as a part. The first one also creates the file, with no point in it."""
        if not self.is_begun:
            self._check_free()  # again: another job may have taken the name since
            with writing(self.path) as file:
                self._write_header(file)
                _write_pieces(file, self._inherited)
            self._remove_leftovers()
            self.is_begun = True
        try:
            parts_folder(self.path).mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(f"cannot create {parts_folder(self.path)}: {error.strerror}") from None
        part = part_file(self.path, name)
        with writing(part) as file:
            file.attrs["run"] = self._run
            write_entry(file.require_group(name), tree)
            if part.exists():  # an earlier state of this entry, whose pieces must stay
                with reading(part) as earlier:
                    if PIECES in earlier:
                        earlier.copy(PIECES, file)
            _write_pieces(file, self._held.values())
        for piece in self._held:
            self.pieces.enter(piece, part, f"{PIECES}/{piece}")
        self._held = {}

    def _write_header(self, file: h5py.File) -> None:
        file.attrs["run"] = self._run
        points = [self.saved[index] for index in sorted(self.saved)]
        write_tree(file, self._header | {"table": scan_columns(points)})

    def _remove_leftovers(self) -> None:
        """Delete the parts, and the temporary files of a job that was killed while writing."""
        shutil.rmtree(parts_folder(self.path), ignore_errors=True)
        for leftover in temporaries_beside(self.path):
            with suppress(OSError):
                leftover.unlink()


def _write_pieces(file: h5py.File, pieces: Iterable[Tree]) -> None:
    for tree in pieces:
        write_entry(file.require_group(f"{PIECES}/{tree[NAME]}"), tree)
