"""What a running job tells whoever watches it."""

from xrsolve.results.types import Result


class Progress:
    """Ignores everything. Subclass it and pass an instance as `progress` to see a job's steps."""

    def started(self, done: int, total: int) -> None:
        """The job has `total` points, of which `done` are already in the file."""

    def note(self, text: str) -> None:
        """Something worth knowing that is no cause for doubt, such as a charge taken from an XYZ file."""

    def warning(self, text: str, variables: dict[str, float]) -> None:
        """The input at these `variables` is doubtful. This comes before the solve, and perhaps more than once."""

    def step(self, text: str) -> None:
        """A long step before the solver, such as a cycle of a CASSCF, has begun or ended."""

    def activity(self, text: str) -> None:
        """The solver has begun a part of an iteration. This may come many times a second."""

    def iteration(self, number: int, change: float | None, states: tuple[int, ...]) -> None:
        """The solver finished an iteration, which moved the energy by `change` hartree."""

    def pieces(self, stage: str, done: int, total: int) -> None:
        """A stage, such as a many-body method or the correction, has `done` of its pieces."""

    def finished(self, result: Result) -> None:
        """A point is computed and saved, or has failed."""
