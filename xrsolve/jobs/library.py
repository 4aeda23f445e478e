"""Where a job finds finished pieces of work: in its own result file, and in the earlier files of `--reuse`."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from xrsolve.errors import DamagedError, InputError
from xrsolve.results.codec import Tree
from xrsolve.results.piece_files import PieceFile
from xrsolve.results.piece_names import NAME, USES, stage_of
from xrsolve.results.store import Store


class EarlierFile:
    """A file that `--reuse` names. Whatever is wrong with it is told to `warn`, and the rest is offered."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path = path  # as the user gave it
        self.pieces = PieceFile(Path(os.path.realpath(path)))
        self.is_readable = True
        self._warn = warn
        try:
            self.pieces.list_pieces()
        except InputError as error:
            self.pieces, self.is_readable = PieceFile(path), False
            warn(f"--reuse leaves out {path}: {error}")
        for part in self.pieces.damaged_parts:
            warn(f"--reuse leaves out {part}: it is damaged")
        if self.pieces.missing:
            warn(f"--reuse: {path} lacks {self.pieces.missing} of its pieces, which are computed again if needed")

    def get(self, name: str) -> Tree | None:
        """The piece whose name matches, or None if there is none or it is damaged."""
        try:
            return self.pieces.get(name)
        except DamagedError:
            self._warn(f"--reuse leaves out the damaged pieces of {self.path}, which are computed again")
            return None
        except InputError as error:
            self._warn(f"--reuse leaves out pieces of {self.path}: {error}")
            return None


class JobLibrary:
    """The `Library` of a job. A piece from an earlier file goes into the job's own, with all pieces that it used."""

    def __init__(self, store: Store | None, earlier: Sequence[EarlierFile]) -> None:
        self.store = store
        self.earlier = earlier
        self._taken: dict[str, Path] = {}  # by name, the file that each piece came from, since the last `tally`

    def __contains__(self, name: str) -> bool:
        return any(pieces.names.match(name) for pieces in self._files())

    def has_stage(self, stage: str) -> bool:
        """Whether there is any piece of this stage."""
        return any(stage in pieces.names.stages for pieces in self._files())

    def get(self, name: str) -> Tree | None:
        """The piece whose name matches: the job's own, or else that of the first earlier file that has it."""
        tree = self.store.piece(name) if self.store else None
        if tree is None and (tree := self.take(name)) is not None:
            self[tree[NAME]] = tree
        return tree

    def take(self, name: str) -> Tree | None:
        """A piece of an earlier file, for the caller to save. Those that it used are saved along with it."""
        for file in self.earlier:
            tree = file.get(name)
            if tree is not None:
                self._taken[tree[NAME]] = file.path
                self._copy(file, tree[USES].splitlines())
                return tree
        return None

    def __setitem__(self, name: str, tree: Tree) -> None:
        if self.store:
            self.store.hold_piece(tree)

    def tally(self) -> dict[Path, Counter[str]]:
        """For each earlier file, how many pieces of each stage were taken from it since the last call."""
        counts: dict[Path, Counter[str]] = {}
        for name, path in self._taken.items():
            counts.setdefault(path, Counter())[stage_of(name)] += 1
        self._taken = {}
        return counts

    def _copy(self, file: EarlierFile, names: Iterable[str]) -> None:
        for name in names:
            if self.store and not self.store.pieces.names.match(name) and (tree := file.get(name)):
                self.store.hold_piece(tree)

    def _files(self) -> list[PieceFile]:
        return [*([self.store.pieces] if self.store else []), *(file.pieces for file in self.earlier)]
