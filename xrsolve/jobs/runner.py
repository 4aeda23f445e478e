"""Pieces of a calculation: run on the executor, saved one by one, and reused on a resume."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from xrsolve.calculation.pieces import AnyPiece, Key, Piece, summary_of
from xrsolve.calculation.workspace import Checkpoints, Workspace
from xrsolve.errors import XRError
from xrsolve.jobs.executor import Executor, SerialExecutor, Work
from xrsolve.results.types import Tree

WORTH_WORKERS = 5e5  # in `Piece.size`; less is done in the few seconds that workers take to start


@dataclass(frozen=True)
class PieceRunner:
    """`workers` gives another executor, for stages that it speeds up."""

    executor: Executor
    checkpoints: Checkpoints | None
    report: Callable[[str, int, int], None]  # stage, pieces done, pieces in all
    workers: Callable[[], Executor] | None = None

    def run(self, stage: str, work: Work[AnyPiece, Tree], pieces: Mapping[Key, AnyPiece]) -> dict[Key, Tree]:
        names = {key: f"{stage}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}" for key in pieces}
        saved = {key: self.checkpoints.load(name) for key, name in names.items()} if self.checkpoints else {}
        done = {key: tree for key, tree in saved.items() if tree and summary_of(tree)["converged"]}
        failure = None
        self.report(stage, len(done), len(pieces))
        waiting = {key: piece for key, piece in pieces.items() if key not in done}
        executor = self.workers() if self.workers and _is_divisible(waiting.values()) else self.executor
        for key, tree in executor.map(work, waiting.items()):
            if isinstance(tree, XRError):  # the other pieces are still worth having for a resume
                failure = failure or type(tree)(f"fragments {list(pieces[key].fragments)}: {tree}")
                continue
            if self.checkpoints:
                self.checkpoints.save(names[key], tree)
            done[key] = tree
            self.report(stage, len(done), len(pieces))
        if failure:
            raise failure
        return done


def runner_in_place(workspace: Workspace) -> PieceRunner:
    """One that works in this process, and neither saves nor reports."""
    return PieceRunner(SerialExecutor(workspace), None, lambda *_: None)


def _is_divisible(pieces: Iterable[Piece]) -> bool:
    """Whether there is much to do beside the largest piece. If not, that one is better off with all the threads."""
    largest, *rest = sorted((piece.size for piece in pieces), reverse=True) or [0.0]
    return sum(rest) > max(largest / 2, WORTH_WORKERS)
