"""The frames of a trajectory as geometries of one deck: a variable chooses the `frame` of its structure files."""

import hashlib
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path

from xrsolve.deck.fragment import Fragment
from xrsolve.deck.fragment_list import FragmentList
from xrsolve.deck.schema import DeckKeys
from xrsolve.deck.source import DeckSource
from xrsolve.errors import InputError

REMEMBERED = 4  # frames; a point asks for its own several times, and for that of the scan's start


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The reader of a deck's fragments at any frame. `source` and `keys` are from before any split."""

    source: DeckSource
    keys: DeckKeys
    folder: Path
    _read: dict[tuple[float, ...], FragmentList] = field(default_factory=dict)

    @property
    def variables(self) -> list[str]:
        """The names of the variables that choose a frame."""
        return sorted({entry.frame for entry in self.keys.fragments or () if isinstance(entry.frame, str)})

    @property
    def digest(self) -> str:
        """A short hash of the files whose frames are chosen."""
        names = sorted({entry.file or "" for entry in self.keys.fragments or () if isinstance(entry.frame, str)})
        return hashlib.sha256(b"".join((self.folder / name).read_bytes() for name in names)).hexdigest()[:12]

    def moved(
        self, fragments: Sequence[Fragment], variables: Mapping[str, float]
    ) -> tuple[tuple[Fragment, ...], tuple[str, ...]]:
        """The `fragments` with the atoms that they have at these variables, and the doubts about that frame."""
        numbers = tuple(variables[name] for name in self.variables)
        if numbers not in self._read:
            if len(self._read) == REMEMBERED:
                del self._read[next(iter(self._read))]
            keys = self.keys.model_copy(update={"variables": dict(variables)})
            self._read[numbers] = FragmentList(deepcopy(self.source), keys, self.folder)
        found = self._read[numbers]
        before, after = ([_make_up(fragment) for fragment in listed] for listed in (fragments, found.fragments))
        if before != after:
            m = next(m for m, (old, new) in enumerate(zip_longest(before, after)) if old != new)
            raise InputError(
                f"frame {numbers[0]:g} has other molecules than the deck's own frame: from fragment {m} on, their "
                "formulas, charges or orders of atoms differ. If a bond is only stretched, name the molecule by `atoms`"
            )
        return tuple(replace(old, body=new.body) for old, new in zip(fragments, found.fragments)), tuple(found.doubts)


def _make_up(fragment: Fragment) -> tuple:
    """What a fragment must keep from frame to frame."""
    return [atom.symbol for atom in fragment.atoms], fragment.charge
