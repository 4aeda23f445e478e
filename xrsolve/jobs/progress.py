"""The interface through which a running job reports its progress."""

from xrsolve.results.types import Result


class Progress:
    """A watcher that ignores every report. To see a job's steps, subclass it and pass an instance as `progress`."""

    def started(self, done: int, total: int) -> None:
        """The job has `total` points, of which `done` are already in the file."""

    def note(self, text: str) -> None:
        """The job has a remark that casts no doubt on the result, such as a charge taken from an XYZ file."""

    def warning(self, text: str, variables: dict[str, float]) -> None:
        """The input at these `variables` is doubtful. A warning comes before the solve, and may be repeated."""

    def step(self, text: str) -> None:
        """A long step before the solver, such as a cycle of a CASSCF, has begun or ended."""

    def activity(self, text: str) -> None:
        """The solver has begun a part of an iteration. Such reports may come many times a second."""

    def iteration(self, number: int, change: float | None, states: tuple[int, ...]) -> None:
        """The solver has finished iteration `number`, from 1, with so many `states` on each fragment.

        `change` is that of the lowest energy, in hartree, and None in the first iteration.
        """

    def pieces(self, stage: str, done: int, total: int) -> None:
        """A stage, such as a many-body method or the correction, has finished `done` of its `total` pieces."""

    def finished(self, result: Result) -> None:
        """A point is computed and saved, or has failed."""
