"""The one way to say "compute this, or take it from the result file".

A `Stage` names a kind of work and the dataclass that it gives. One piece of that work is looked up by a key, which must
spell out what decides it within a point. The deck need not be in the key: a file is resumed only by the same deck.
To make new work resumable, declare a `Stage`, and call `Checkpoints.saved_or_computed` or, for many independent
pieces, `Runner.run`.
"""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from time import monotonic
from typing import Generic, Protocol, TypeVar

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.results.codec import Tree, as_tree, restored

Saved = TypeVar("Saved")


@dataclass(frozen=True)
class Stage(Generic[Saved]):
    """A kind of work whose results are saved. Result files hold its `name`, and the names of its fields."""

    name: str
    gives: type[Saved]

    def checkpoint_name(self, key: Hashable) -> str:
        """The name in the file of the piece with this key. A stage that has only one piece gives None for it."""
        if key is None:
            return self.name
        spelled_out = key if isinstance(key, bytes) else repr(key).encode()
        return f"{self.name}-{hashlib.sha256(spelled_out).hexdigest()[:20]}"


class Shelf(Protocol):
    """Where the checkpoints of one scan point are kept, by name: a result file, or simply a dict."""

    def get(self, name: str, /) -> Tree | None: ...
    def __setitem__(self, name: str, tree: Tree, /) -> None: ...


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints of one scan point, looked up by stage and key. Without a shelf, nothing is saved or found."""

    shelf: Shelf | None = None

    def load(self, stage: Stage[Saved], key: Hashable = None) -> Saved | None:
        """The saved result of a piece of work. None if there is none, or if it says that it has not `converged`."""
        tree = None if self.shelf is None else self.shelf.get(stage.checkpoint_name(key))
        saved = restored(stage.gives, tree)
        return saved if getattr(saved, "converged", True) else None

    def save(self, stage: Stage[Saved], key: Hashable, value: Saved) -> None:
        """Keep the result of a piece of work for a later resume."""
        if self.shelf is not None:
            self.shelf[stage.checkpoint_name(key)] = as_tree(value)

    def saved_or_computed(
        self, stage: Stage[Saved], key: Hashable, compute: Callable[[], Saved], least_seconds: float = 0.0
    ) -> Saved:
        """The saved result, or else that of `compute`, which is then saved if it took `least_seconds` or more."""
        saved = self.load(stage, key)
        if saved is not None:
            return saved
        begun = monotonic()
        value = compute()
        if monotonic() - begun >= least_seconds:
            self.save(stage, key, value)
        return value


def key_of_arrays(*arrays: Array | tuple[float, ...]) -> bytes:
    """A key that arrays share if they agree to eight decimals, and so differ only by rounding errors."""
    return b"".join((np.round(array, 8) + 0.0).tobytes() for array in arrays)  # adding 0.0 turns -0.0 into 0.0
