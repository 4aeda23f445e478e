"""The names under which result files keep pieces of work, and the search for a piece by its name.

A name is STAGE-DIGEST-SKETCH. The digest is a hash of all that is discrete about the piece's inputs. The sketch is a
few random sums of all their real numbers, written out in full. A hash of rounded numbers would not do for those: among
thousands of coefficients, a rounding error would take some across the border between two rounded values.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

SKETCH_LENGTH = 4  # sums; inputs that differ by 100 times SAME_SKETCH agree in all four by a chance below 1e-7
SAME_SKETCH = 1e-9  # in atomic units; far above the rounding errors of the inputs, and below any change that is meant

# What a saved piece has beside its result. A converged point is a piece too.
NAME = "piece"  # its name
USES = "uses"  # the names of the pieces that went into it, one on each line
CHECKSUM = "checksum"


def piece_name(stage: str, digest: str, sketch: Sequence[float]) -> str:
    """The name of a stage's piece whose inputs have this digest and this sketch."""
    return f"{stage}-{digest}-{np.array(sketch, '>f8').tobytes().hex()}"


def stage_of(name: str) -> str:
    """The name of the stage that a piece belongs to."""
    return name.rsplit("-", 2)[0]


class PieceNames:
    """A set of pieces' names, in which a name finds another that differs from it only by rounding errors."""

    def __init__(self) -> None:
        self.stages: set[str] = set()
        self._exact: set[str] = set()
        # By stage and digest, and by the whole part of the first sum in units of SAME_SKETCH.
        self._bins: dict[tuple[str, int], list[str]] = defaultdict(list)

    def add(self, name: str) -> None:
        """Enter one name."""
        if name not in self._exact:
            self._exact.add(name)
            self.stages.add(stage_of(name))
            start, sketch = _split(name)
            self._bins[start, int(sketch[0] // SAME_SKETCH)].append(name)

    def match(self, name: str) -> str | None:
        """The entered name of the piece with the same inputs, or None."""
        if name in self._exact:
            return name
        start, sketch = _split(name)
        middle = int(sketch[0] // SAME_SKETCH)
        near = (other for step in (0, -1, 1) for other in self._bins.get((start, middle + step), ()))
        return next((other for other in near if np.abs(_split(other)[1] - sketch).max() <= SAME_SKETCH), None)


def _split(name: str) -> tuple[str, np.ndarray]:
    """A name's stage and digest, and its sketch. A name that damage has garbled matches no other."""
    start, _, digits = name.rpartition("-")
    with suppress(ValueError):
        sketch = np.frombuffer(bytes.fromhex(digits), ">f8").reshape(SKETCH_LENGTH)
        if np.all(np.abs(sketch) < 1 / SAME_SKETCH**2):
            return start, sketch
    return name, np.zeros(SKETCH_LENGTH)
