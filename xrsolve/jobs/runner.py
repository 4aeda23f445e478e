"""Pieces of a calculation: run on an executor, saved one by one, and taken from files where those have them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from xrsolve.calculation.checkpoints import Checkpoints, Saved, Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.pieces import AnyPiece, Key, Piece
from xrsolve.calculation.workspace import Workspace
from xrsolve.errors import XRError
from xrsolve.jobs.executor import Executor, SerialExecutor, Work
from xrsolve.results.codec import Tree, as_tree, restored

WORTH_WORKERS = 5e5  # in `Piece.size`; less is done in the few seconds that workers take to start


@dataclass(frozen=True)
class PieceRunner:
    """A `Runner` that works on its `executor`, or starts the `workers` for a stage that they speed up."""

    executor: Executor
    checkpoints: Checkpoints
    report: Callable[[str, int, int], None]  # hears the stage's name, the pieces done, and the pieces in all
    workers: Callable[[], Executor] | None = None

    def run(self, stage: Stage[Saved], work: Work[AnyPiece, Saved], pieces: Mapping[Key, AnyPiece]) -> dict[Key, Saved]:
        """The result of `work` on each piece. If one fails, the others are still done and saved for a resume."""
        saved_as = {key: self._checkpoint_key(stage, key, piece) for key, piece in pieces.items()}
        saved = {key: self.checkpoints.load(stage, saved_as[key]) for key in pieces}
        done = {key: result for key, result in saved.items() if result is not None}
        waiting = {key: piece for key, piece in pieces.items() if key not in done}
        self.report(stage.name, len(done), len(pieces))

        executor = self.workers() if self.workers and _is_divisible(waiting.values()) else self.executor
        failures = []
        for key, outcome in executor.map(partial(_result_as_tree, work), waiting.items()):
            if isinstance(outcome, XRError):
                failures.append(type(outcome)(f"fragments {list(pieces[key].fragments)}: {outcome}"))
                continue
            tree, uses = outcome
            done[key] = restored(stage.gives, tree)
            self.checkpoints.save(stage, saved_as[key], done[key], uses=uses)
            self.report(stage.name, len(done), len(pieces))
        if failures:
            raise failures[0]
        return {key: done[key] for key in pieces}

    def first_saved(self, stage: Stage[Any], alike: Sequence[tuple[Hashable, Piece]]) -> int | None:
        """The number of the first piece that is saved. The point's own come first, as its others may rest on them."""
        shelf, library = self.checkpoints.shelf, self.checkpoints.library
        labels = [label for label, _ in alike]
        for label in dict.fromkeys(labels):
            if shelf is not None and shelf.get(stage.checkpoint_name(label)) is not None:
                return labels.index(label)
        if library is None or not library.has_stage(stage.name):
            return None
        return next((k for k, (_, piece) in enumerate(alike) if stage.piece_name(key_of(piece)) in library), None)

    def _checkpoint_key(self, stage: Stage[Any], label: Hashable, piece: Piece) -> Hashable:
        return key_of(piece).labelled(label) if self.checkpoints.are_kept and not stage.only_resumed else label


def runner_in_place(workspace: Workspace) -> PieceRunner:
    """A runner that works in this process, with the workspace's checkpoints, and reports nothing."""
    return PieceRunner(SerialExecutor(workspace), workspace.checkpoints, lambda *_: None)


def _result_as_tree(work: Work[AnyPiece, Saved], workspace: Workspace, piece: AnyPiece) -> tuple[Tree, tuple[str, ...]]:
    """A piece's result, and the names of the pieces that it used.

    The result is in its stored form, so that it is the same whether it comes from here, a worker or a file.
    """
    with workspace.checkpoints.tracing() as uses:
        return as_tree(work(workspace, piece)), tuple(uses)


def _is_divisible(pieces: Iterable[Piece]) -> bool:
    """Whether there is much to do beside the largest piece. If not, that one is better off with all the threads."""
    largest, *rest = sorted((piece.size for piece in pieces), reverse=True) or [0.0]
    return sum(rest) > max(largest / 2, WORTH_WORKERS)
