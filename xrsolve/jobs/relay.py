"""Saved work for tasks on workers, which write no file.

A worker reads the result files itself if it can see them, and otherwise computes what it needs. It hands the job the
pieces that it has made along with the task's value, and the names of those that it has read.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Generic

from xrsolve.calculation.checkpoints import Checkpoints, Shelf
from xrsolve.calculation.workspace import Workspace
from xrsolve.errors import XRError
from xrsolve.jobs.executor import Executor, Key, Task, Value, Work, attempt
from xrsolve.jobs.library import EarlierFile, JobLibrary
from xrsolve.results.codec import Tree
from xrsolve.results.piece_names import NAME


@dataclass
class _Parcel(Generic[Value]):
    """What comes back from a worker."""

    value: Value | XRError
    read: list[str]  # the names of the pieces that it took from files
    checkpoints: dict[str, Tree]
    quick_pieces: dict[str, Tree]


@dataclass(frozen=True)
class RelayingExecutor:
    """An executor whose workers find and save pieces. `shelf_of` gives the shelf of a task's point, by its key."""

    executor: Executor
    library: JobLibrary
    shelf_of: Callable[[Any], Shelf | None]

    def map(self, work: Work[Task, Value], tasks: Iterable[tuple[Key, Task]]) -> Iterator[tuple[Key, Value | XRError]]:
        store = self.library.store
        paths = [store.path.resolve()] if store and store.is_begun else []
        paths += [file.pieces.path for file in self.library.earlier if file.is_readable]
        for key, parcel in self.executor.map(partial(_with_saved_work, work, tuple(paths)), tasks):
            if isinstance(parcel, XRError):
                yield key, parcel
                continue
            for name in parcel.read:
                self.library.get(name)
            for name, tree in parcel.quick_pieces.items():
                self.library[name] = tree
            shelf = self.shelf_of(key)
            for name, tree in parcel.checkpoints.items():
                if shelf is not None and NAME in tree:  # the others are the unfinished work of a task that has ended
                    shelf[name] = tree
            yield key, parcel.value


@dataclass
class _WorkerLibrary:
    """The `Library` of one task."""

    files: Sequence[EarlierFile]
    read: list[str] = field(default_factory=list)
    made: dict[str, Tree] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return any(file.pieces.names.match(name) for file in self.files)

    def has_stage(self, stage: str) -> bool:
        return any(stage in file.pieces.names.stages for file in self.files)

    def get(self, name: str) -> Tree | None:
        if name in self.made:
            return self.made[name]
        tree = next(filter(None, (file.get(name) for file in self.files)), None)
        self.read += [] if tree is None else [name]
        return tree

    def __setitem__(self, name: str, tree: Tree) -> None:
        self.made[name] = tree


def _with_saved_work(
    work: Work[Task, Value], paths: tuple[Path, ...], workspace: Workspace, task: Task
) -> _Parcel[Value]:
    """Run one task on a worker. A task that fails still hands over the pieces that it has finished."""
    files = workspace.remembered(paths, lambda: [EarlierFile(path, lambda _: None) for path in paths])
    checkpoints: dict[str, Tree] = {}
    library = _WorkerLibrary(files)
    workspace.checkpoints = Checkpoints(checkpoints, library)
    return _Parcel(attempt(partial(work, workspace, task)), library.read, checkpoints, library.made)
