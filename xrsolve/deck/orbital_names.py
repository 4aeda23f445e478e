"""How a deck names orbitals: by number, or by the atomic orbitals that they are made of."""

import re
from typing import Any, NamedTuple

from xrsolve.deck import values
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.text import plain, quoted, suggestion

HIGHEST_NUMBER = 100_000  # of an orbital or an atom; it keeps a mistyped range from filling the memory
METHODS = ("natural", "pi", "open", "states", "empty")  # the rules that `select` may name
FAMILIES = ("lone pairs", "pi")  # the kinds of orbitals that it may name together

_RANGE = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
_LABEL = re.compile(r"(?:([0-9]{1,5}) +)?([a-z]{1,2}) +([1-7][spdf]) ?([-+^0-9xyz]{0,8})")  # the fields of a Label


class Label(NamedTuple):
    """An AO label, such as `O 2p` or `3 C 2pz`."""

    atom: int | None  # from 0 within the fragment; None: every atom of the element
    element: str
    shell: str  # as "2p"
    component: str  # as "z" or "xy"; empty for the whole shell

    @property
    def text(self) -> str:
        """The label in its one standard spelling."""
        atom = "" if self.atom is None else f"{self.atom} "
        return f"{atom}{self.element} {self.shell}{self.component}"


def parse_label(text: str) -> Label:
    """The parts of an AO label in any letter case. Raises ValueError, with all that `select` takes, if it is none."""
    match = _LABEL.fullmatch(text.lower())
    if not match or match[2].capitalize() not in NUCLEAR_CHARGES:
        kinds = "states, natural, pi, lone pairs, open, empty, orbital numbers, or AO labels like 'O 2p' and 'C 2pz'"
        raise ValueError(f"{quoted(text)} is not one of {kinds}{suggestion(text, (*METHODS, *FAMILIES, 'auto'))}")
    atom, element, shell, component = match.groups()
    return Label(None if atom is None else int(atom), element.capitalize(), shell, component)


def numbers_from_one(value: Any, what: str = "orbital") -> tuple[int, ...]:
    """Distinct numbers from 1, in the order given, as in [1, 2, 3], `1-3` or `1-3, 7`. Messages call them `what`."""
    numbers: list[int] = []
    for part in _numbers_and_ranges(value):
        match = _RANGE.fullmatch(part)
        if not match:
            raise ValueError(f"{quoted(part)} is not an {what}'s number or a range like 7-12")
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last <= HIGHEST_NUMBER - len(numbers):
            raise ValueError(f"{quoted(part)} is not ascending from 1 to {HIGHEST_NUMBER}; {what}s count from 1")
        numbers += range(first, last + 1)
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"an {what} is repeated")
    if not numbers:
        raise ValueError(f"no {what} is named")
    return tuple(numbers)


def selection(value: Any) -> str | tuple[int, ...] | tuple[str, ...]:
    """The value of `active_space.select`: a rule of METHODS, or a sorted tuple of FAMILIES, numbers or AO labels."""
    words = [values.word(item).replace("π", "pi") for item in values.listed(value)]
    if len(words) == 1 and words[0] in (*METHODS, "auto"):
        return "states" if words[0] == "auto" else words[0]
    parts = {re.sub(r"^lone[-_ ]?pairs?$", "lone pairs", part.strip()) for word in words for part in word.split(",")}
    if parts & {*FAMILIES}:
        if not parts <= {*FAMILIES}:
            raise ValueError(f"only `pi` and `lone pairs` go together, not {quoted(min(parts - {*FAMILIES}))}")
        return "pi" if parts == {"pi"} else tuple(sorted(parts))
    if all(re.fullmatch(r"[-0-9, ]+", word) for word in words):
        return tuple(sorted(numbers_from_one(value)))
    return tuple(sorted({parse_label(part).text for part in sorted(parts)}))


def _numbers_and_ranges(value: Any) -> list[str]:
    """The items of a text or a list, parted at commas and at those spaces that are not beside a range's dash."""
    text = " ".join(plain(values.scalar(item)) for item in values.listed(value))
    closed_up = "-".join(side.strip() for side in text.split("-"))
    return closed_up.replace(",", " ").split()
