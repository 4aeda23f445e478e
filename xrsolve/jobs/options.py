"""How a job is to be run, as opposed to what it computes."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import cast

from xrsolve.errors import InputError
from xrsolve.jobs.progress import Progress

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that `run` and `scan` share, named as the command line's flags.

    `threads` and `memory` are for the whole job, or with a `scheduler` for each task; None takes what the batch system
    or the machine allows. `memory` is in bytes, or text such as "8GB". `resume` continues an existing result file, and
    `force` replaces it. Points and pieces run on `jobs` local worker processes, or on the Dask cluster whose address is
    `scheduler`. `reuse` is an earlier result file, or several, from which the job takes whatever it would compute
    again. `progress` is told of each step.
    """

    threads: int | None = None
    memory: int | str | None = None
    resume: bool = False
    force: bool = False
    jobs: int = 1
    scheduler: str | None = None
    reuse: PathLike | Iterable[PathLike] | None = ()
    progress: Progress = field(default_factory=Progress)

    def __post_init__(self) -> None:
        if self.resume and self.force:
            raise InputError("--resume continues a file and --force replaces it; give one of them")
        if self.jobs < 1 or (self.jobs > 1 and self.scheduler):
            raise InputError("give either --jobs with 1 or more, or --scheduler")
        files = [] if self.reuse is None else self.reuse
        paths = list(files) if isinstance(files, Iterable) and not isinstance(files, str) else [files]
        if not all(isinstance(path, str | os.PathLike) for path in paths):
            raise InputError("reuse takes the path of a result file, or several")
        object.__setattr__(self, "reuse", tuple(map(Path, paths)))  # once, since it may be an iterator

    @property
    def reused_files(self) -> tuple[Path, ...]:
        """The files that `reuse` names."""
        return cast(tuple[Path, ...], self.reuse)


@dataclass(frozen=True)
class Scan:
    """The points of a scan: a curve along `variable`, for each combination of the values of those `across` it."""

    variable: str
    values: Sequence[float]
    index: int | None = None  # the only point to compute, from 0, as in a job array; None for all
    across: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def axes(self) -> dict[str, Sequence[float]]:
        """The values of every scanned variable, by name, beginning with `variable`."""
        return {self.variable: self.values, **self.across}

    @property
    def size(self) -> int:
        """The number of points in the whole grid, whatever `index` is."""
        return prod(map(len, self.axes.values()))

    def point(self, index: int) -> dict[str, float]:
        """The variables' values at point `index`, counted from 0 with the first variable changing fastest."""
        point = {}
        for name, values in self.axes.items():
            index, place = divmod(index, len(values))
            point[name] = values[place]
        return point
