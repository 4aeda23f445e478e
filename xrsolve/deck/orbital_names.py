"""How a deck names orbitals: by number, or by the atomic orbitals that they are made of."""

import re
from typing import Any, NamedTuple

from xrsolve.deck import values
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.text import plain, quoted, suggestion

HIGHEST_NUMBER = 100_000
METHODS = ("natural", "pi", "open")

_RANGE = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
_LABEL = re.compile(r"(?:([0-9]{1,5}) +)?([a-z]{1,2}) +([1-7][spdf]) ?([-+^0-9xyz]{0,8})")


class Label(NamedTuple):
    """As in `O 2p`, or `3 C 2pz` for atom 3 of the fragment, counted from 0."""

    atom: int | None
    element: str
    shell: str
    component: str


def parse_label(text: str) -> Label:
    if not (found := _LABEL.fullmatch(text.lower())) or found[2].capitalize() not in NUCLEAR_CHARGES:
        kinds = "natural, pi, open, orbital numbers, or AO labels like 'O 2p' and 'C 2pz'"
        raise ValueError(f"{quoted(text)} is not one of {kinds}{suggestion(text, METHODS)}")
    return Label(None if found[1] is None else int(found[1]), found[2].capitalize(), found[3], found[4])


def numbers_from_one(value: Any, what: str = "orbital") -> tuple[int, ...]:
    """From 1, as in [1, 2, 3], `1-3` or `1-3, 7`."""
    numbers: list[int] = []
    for part in _parts(value):
        if not (found := _RANGE.fullmatch(part)):
            raise ValueError(f"{quoted(part)} is not an {what}'s number or a range like 7-12")
        first, last = int(found[1]), int(found[2] or found[1])
        if not 1 <= first <= last <= HIGHEST_NUMBER - len(numbers):
            raise ValueError(f"{quoted(part)} is not ascending from 1 to {HIGHEST_NUMBER}; {what}s count from 1")
        numbers += range(first, last + 1)
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"an {what} is repeated")
    if not numbers:
        raise ValueError(f"no {what} is named")
    return tuple(numbers)


def selection(value: Any) -> str | tuple[int, ...] | tuple[str, ...]:
    """One of the METHODS, orbital numbers, or AO labels."""
    words = [values.word(item).replace("π", "pi") for item in values.listed(value)]
    if len(words) == 1 and words[0] in METHODS:
        return words[0]
    if all(re.fullmatch(r"[-0-9, ]+", word) for word in words):
        return tuple(sorted(numbers_from_one(value)))
    labels = (parse_label(part.strip()) for word in words for part in word.split(","))
    return tuple(sorted({f"{'' if atom is None else atom} {element} {n}{m}".strip() for atom, element, n, m in labels}))


def _parts(value: Any) -> list[str]:
    text = " ".join(plain(values.scalar(item)) for item in values.listed(value))
    return "-".join(side.strip() for side in text.split("-")).replace(",", " ").split()
