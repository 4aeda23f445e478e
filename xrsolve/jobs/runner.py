"""Pieces of a calculation: run on an executor, saved one by one, and reused on a resume."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from xrsolve.calculation.checkpoints import Checkpoints, Saved, Stage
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
        saved = {key: self.checkpoints.load(stage, key) for key in pieces}
        done = {key: result for key, result in saved.items() if result is not None}
        waiting = {key: piece for key, piece in pieces.items() if key not in done}
        self.report(stage.name, len(done), len(pieces))

        executor = self.workers() if self.workers and _is_divisible(waiting.values()) else self.executor
        failures = []
        for key, tree in executor.map(partial(_result_as_tree, work), waiting.items()):
            if isinstance(tree, XRError):
                failures.append(type(tree)(f"fragments {list(pieces[key].fragments)}: {tree}"))
                continue
            done[key] = restored(stage.gives, tree)
            self.checkpoints.save(stage, key, done[key])
            self.report(stage.name, len(done), len(pieces))
        if failures:
            raise failures[0]
        return {key: done[key] for key in pieces}


def runner_in_place(workspace: Workspace) -> PieceRunner:
    """A runner that works in this process, with the workspace's checkpoints, and reports nothing."""
    return PieceRunner(SerialExecutor(workspace), workspace.checkpoints, lambda *_: None)


def _result_as_tree(work: Work[AnyPiece, Saved], workspace: Workspace, piece: AnyPiece) -> Tree:
    """A piece's result in its stored form, so that it is the same whether it comes from here, a worker or a file."""
    return as_tree(work(workspace, piece))


def _is_divisible(pieces: Iterable[Piece]) -> bool:
    """Whether there is much to do beside the largest piece. If not, that one is better off with all the threads."""
    largest, *rest = sorted((piece.size for piece in pieces), reverse=True) or [0.0]
    return sum(rest) > max(largest / 2, WORTH_WORKERS)
