"""Keys that stand for the whole input of a piece of work, so that any deck that has that input can take its result.

`key_of` goes through dataclasses field by field, so a new field enters the key automatically. Fields that are None are
skipped, so a new optional field keeps the keys of saved work valid; renaming a class or a field does not. A file's path
says nothing of its contents: put those in a key.
"""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.results.piece_names import SKETCH_LENGTH

REVISION = 1  # part of every key; raise it in a release that gives other numbers for the same input
LARGE = 1e6  # larger numbers must be equal to the last bit, since they would drown the others in a sketch's sums
SMALL = 1e-4  # a lone number below this, such as a threshold, must also agree in its first three digits
CHUNK = 2**16  # numbers that are summed at a time, which bounds the memory for their weights


@dataclass(frozen=True)
class Key:
    """The inputs of a piece of work, as a `digest` and a `sketch` (see `results/piece_names.py`)."""

    digest: str
    sketch: tuple[float, ...]
    label: Hashable = None  # see `labelled`

    def labelled(self, label: Hashable) -> "Key":
        """The key with a `label`, which tells the piece from the others of its stage within one point of one deck.

        A resumed point looks for the label first. It so finds what earlier releases saved, which had only labels, and
        keeps its pieces although a fragment was renamed.
        """
        return replace(self, label=label)

    @property
    def key_parts(self) -> tuple[str, Array]:
        """What stands for this key within another."""
        return self.digest, np.array(self.sketch)


def key_of(*inputs: Any) -> Key:
    """The key of these inputs. Two keys match only if their real numbers agree to about 1e-9, and all else is equal.

    Inputs are numbers, text, arrays, lists, tuples, dicts, dataclasses and sections of a deck, nested to any depth. An
    object with the property `key_parts` is represented by that. Anything else raises a TypeError.
    """
    words: list[str] = []
    arrays: list[Array] = []
    lone_numbers: list[float] = []

    def visit(value: Any) -> None:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            words.append(f"{value + 0.0:.2e}" if abs(value) < SMALL else "number")
            lone_numbers.append(value)
        elif value is None or isinstance(value, bool | int | str | bytes):
            words.append(repr(value))
        elif isinstance(value, list | tuple):
            words.append(f"{len(value)} items")
            for item in value:
                visit(item)
        elif isinstance(value, np.ndarray) and value.dtype.kind == "f":
            words.append(f"array {value.shape}")
            arrays.append(value.ravel())
        elif isinstance(value, np.ndarray):
            visit(value.tolist())
        elif isinstance(value, Mapping):
            visit(sorted(((repr(name), item) for name, item in value.items() if item is not None), key=lambda x: x[0]))
        else:
            words.append(type(value).__name__)
            visit(value.key_parts if hasattr(value, "key_parts") else fields_of(value))

    visit((REVISION, inputs))
    sketch, large = _sketch([np.array(lone_numbers), *arrays])
    return Key(hashlib.sha256(repr((words, large)).encode()).hexdigest()[:20], tuple(sketch.tolist()))


def fields_of(value: Any) -> dict[str, Any]:
    """The fields of a dataclass or of a section of a deck, by name."""
    if isinstance(value, BaseModel):
        return dict(value)
    if not is_dataclass(value):
        raise TypeError(f"a {type(value).__name__} cannot be part of a key; give its owner the property `key_parts`")
    return {field.name: getattr(value, field.name) for field in fields(value)}


def anywhere(molecule: Molecule) -> Molecule:
    """A molecule for the key of work that a translation does not change, whatever other elements its deck has."""
    by_element = {
        name: {element: data for element, data in getattr(molecule, name).items() if element in molecule.symbols}
        for name in ("shells", "potentials", "fitting")
    }
    moved = replace(molecule, coordinates=molecule.coordinates - molecule.coordinates[:1])
    return replace(moved, **by_element)  # type: ignore[arg-type]


def label_of_arrays(*arrays: Array | tuple[float, ...]) -> bytes:
    """A label that arrays share if they agree to eight decimals."""
    return b"".join((np.round(array, 8) + 0.0).tobytes() for array in arrays)  # adding 0.0 turns -0.0 into 0.0


def _sketch(arrays: list[Array]) -> tuple[Array, list[tuple[int, float]]]:
    """Sums of the numbers in these flat arrays with random weights, and the places and values of those left out."""
    random = np.random.RandomState(0)  # NumPy keeps the numbers of this generator the same in all its versions
    sums = np.zeros(SKETCH_LENGTH)
    large: list[tuple[int, float]] = []
    place = 0
    for array in arrays:
        for start in range(0, len(array), CHUNK):
            numbers = array[start : start + CHUNK]
            is_moderate = np.abs(numbers) < LARGE
            large += zip((place + np.flatnonzero(~is_moderate)).tolist(), numbers[~is_moderate].tolist())
            sums += np.where(is_moderate, numbers, 0.0) @ random.uniform(-1, 1, (len(numbers), SKETCH_LENGTH))
            place += len(numbers)
    return sums, large
