"""The one way to say "compute this, or take it from a result file", for `--resume` and for `--reuse`.

A `Stage` names a kind of work and the dataclass that it gives. A piece of that work is looked up by a key:

- A `Key`, from `key_of` in `keys.py`, stands for the whole input of the work. The piece stays in the finished file, and
  serves every point and every deck with that input. So pass `key_of` all that the work is given, but for its memory,
  threads and reports. A `Molecule` goes in as `anywhere(molecule)` if a translation changes nothing:

      key = key_of(anywhere(molecule), charge, multiplicity)
      orbitals = workspace.checkpoints.saved_or_computed(SCF, key, partial(solve, molecule, charge, multiplicity))

- Any other key is a mere label, which tells the stage's pieces apart within one point. Such a piece serves only a
  resume of that point, and is dropped when the point has converged. That suits unfinished work, which may be saved
  under one label again and again.

Many independent pieces go through `Runner.run`, which makes each key from all fields of the `Piece`. A result that says
that it has not `converged` is never saved or taken. Warnings belong in the result, so that they are given again.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from xrsolve.calculation.keys import Key
from xrsolve.errors import RAISE_MEMORY
from xrsolve.results.codec import Tree, as_tree, restored
from xrsolve.results.piece_names import NAME, USES, piece_name

Saved = TypeVar("Saved")

# A result is worth its room in the file if it is small, or if it took long to compute for its size.
SMALL_BYTES = 2e5  # about the orbitals of one molecule, which every point stores anyway
BYTES_PER_SECOND = 2e6  # of computing; a hundredth of what a shared file system writes in that time
QUICK_SECONDS = 3.0  # a piece that took less is no loss if the job is killed, and is written along with the next save


@dataclass(frozen=True)
class Stage(Generic[Saved]):
    """A kind of work whose results are saved. Result files hold its `name`, and the names of its fields."""

    name: str
    gives: type[Saved]
    only_resumed: bool = False  # whether the work has inputs outside its `Piece`, so that it cannot be reused

    def piece_name(self, key: Key) -> str:
        """The name by which any deck finds the piece with this key."""
        return piece_name(self.name, key.digest, key.sketch)

    def checkpoint_name(self, key: Hashable) -> str:
        """The name of a piece among its point's checkpoints. A stage with only one piece gives None for its key."""
        if isinstance(key, Key):
            return self.piece_name(key) if key.label is None else self.checkpoint_name(key.label)
        if key is None:
            return self.name
        spelled_out = key if isinstance(key, bytes) else repr(key).encode()
        return f"{self.name}-{hashlib.sha256(spelled_out).hexdigest()[:20]}"


class Shelf(Protocol):
    """Where the checkpoints of one scan point are kept, by name: a result file, or simply a dict."""

    def get(self, name: str, /) -> Tree | None: ...
    def __setitem__(self, name: str, tree: Tree, /) -> None: ...


class Library(Protocol):
    """The finished pieces of all points and of earlier files, by the names that their keys give them."""

    def __contains__(self, name: str, /) -> bool: ...
    def has_stage(self, stage: str, /) -> bool: ...
    def get(self, name: str, /) -> Tree | None: ...
    def __setitem__(self, name: str, tree: Tree, /) -> None: ...


@dataclass(frozen=True)
class Checkpoints:
    """The saved work that one scan point can find, and the `shelf` for its own. Without either, nothing is found."""

    shelf: Shelf | None = None
    library: Library | None = None
    _traces: list[dict[str, None]] = field(default_factory=list)  # one for each open `tracing`

    @property
    def are_kept(self) -> bool:
        """Whether anything can be saved or found. If not, keys need not be made."""
        return self.shelf is not None or self.library is not None

    def load(self, stage: Stage[Saved], key: Hashable = None) -> Saved | None:
        """The saved result of a piece of work, or None. A labelled one from the library goes on the shelf too."""
        name = stage.checkpoint_name(key)
        tree = None if self.shelf is None else self.shelf.get(name)
        if tree is None and isinstance(key, Key) and self.library is not None:
            tree = self.library.get(stage.piece_name(key))
            if tree is not None and key.label is not None and self.shelf is not None:
                self.shelf[name] = tree
        saved = restored(stage.gives, tree)
        if tree is None or not _has_converged(saved):
            return None
        self._trace(tree)
        return saved

    def save(
        self, stage: Stage[Saved], key: Hashable, value: Saved, seconds: float = np.inf, uses: tuple[str, ...] = ()
    ) -> None:
        """Keep the result of a piece of work, unless it is large and took few `seconds`.

        `uses` names the pieces that went into it, from `tracing`. They go along with it into any file that takes it.
        """
        self.note(uses)
        if not self.are_kept or not _has_converged(value):
            return
        tree = as_tree(value)
        if _bytes_of(tree) > SMALL_BYTES + BYTES_PER_SECOND * seconds:
            return
        if isinstance(key, Key) and is_final(value):
            tree |= {NAME: stage.piece_name(key), USES: "\n".join(uses)}
        place: Shelf | None
        if NAME in tree and seconds < QUICK_SECONDS and self.library is not None:
            place, name = self.library, tree[NAME]
        else:
            place, name = self.shelf, stage.checkpoint_name(key)
        if place is not None:
            place[name] = tree
            self._trace(tree)

    def saved_or_computed(self, stage: Stage[Saved], key: Hashable, compute: Callable[[], Saved]) -> Saved:
        """The saved result, or else that of `compute`, which is then saved."""
        saved = self.load(stage, key)
        if saved is not None:
            return saved
        begun = monotonic()
        with self.tracing() as uses:
            value = compute()
        self.save(stage, key, value, monotonic() - begun, tuple(uses))
        return value

    @contextmanager
    def tracing(self) -> Iterator[dict[str, None]]:
        """An ordered set that gets the names of all pieces that are loaded, saved or noted within the block."""
        self._traces.append({})
        try:
            yield self._traces[-1]
        finally:
            self._traces.pop()

    def note(self, names: tuple[str, ...]) -> None:
        """Record that these pieces go into the work in hand, although they are not loaded for it."""
        for trace in self._traces:
            trace.update(dict.fromkeys(names))

    def _trace(self, tree: Tree) -> None:
        if NAME in tree:
            self.note((*tree[USES].splitlines(), tree[NAME]))


def is_final(result: Any) -> bool:
    """Whether other jobs may take a result: it has converged, and does not warn that more memory would better it."""
    return _has_converged(result) and not any(RAISE_MEMORY in warning for warning in getattr(result, "warnings", ()))


def _has_converged(result: Any) -> bool:
    """Whether neither a result nor any of its fields says that it has not `converged`."""
    return all(getattr(part, "converged", True) for part in (result, *vars(result).values()))


def _bytes_of(tree: Any) -> int:
    """The size of a tree's arrays."""
    return sum(map(_bytes_of, tree.values())) if isinstance(tree, dict) else getattr(tree, "nbytes", 0)
