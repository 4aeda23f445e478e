"""How a job is to be run, as opposed to what it computes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod

from xrsolve.errors import InputError
from xrsolve.jobs.progress import Progress


@dataclass(frozen=True, kw_only=True)
class Options:
    """The flags that `run` and `scan` share. `memory` is bytes, or text such as "8GB"."""

    threads: int | None = None
    memory: int | str | None = None
    resume: bool = False
    force: bool = False
    jobs: int = 1
    scheduler: str | None = None
    progress: Progress = field(default_factory=Progress)

    def __post_init__(self) -> None:
        if self.resume and self.force:
            raise InputError("--resume continues a file and --force replaces it; give one of them")
        if self.jobs < 1 or (self.jobs > 1 and self.scheduler):
            raise InputError("give either --jobs with 1 or more, or --scheduler")


@dataclass(frozen=True)
class Scan:
    """A curve along `variable`, for each combination of the values of the variables `across` it."""

    variable: str
    values: Sequence[float]
    index: int | None = None  # the one point to compute
    across: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def axes(self) -> dict[str, Sequence[float]]:
        return {self.variable: self.values, **self.across}

    @property
    def size(self) -> int:
        return prod(map(len, self.axes.values()))

    def point(self, index: int) -> dict[str, float]:
        """The first variable changes fastest."""
        point = {}
        for name, values in self.axes.items():
            index, place = divmod(index, len(values))
            point[name] = values[place]
        return point
