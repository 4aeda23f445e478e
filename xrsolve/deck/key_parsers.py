"""Parsers of the keys that have a syntax of their own, such as `xr.order` or `rotate.about`.

Each takes what stands after its key, which is text, a list or a mapping, and returns the value in its one standard
form, or raises ValueError with the cause. `schema.py` says which key has which parser.
"""

import re
from typing import Any

from pydantic import BaseModel

from xrsolve.deck import values
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.expressions import Value, parse_value
from xrsolve.deck.orbital_names import numbers_from_one
from xrsolve.deck.text import plain, quoted

SPIN_NAMES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")  # from multiplicity 1
SCREENING_PRESETS = {  # thresholds for the paper's solvers (see ScreeningKeys); `large` passes more determinants
    "large": {"singles": 1 / 8, "doubles": 1 / 8, "triples": 1 / 1.25, "spin_flips": 1 / 1.1},
    "small": {"singles": 1 / 5, "doubles": 1 / 4, "triples": 1 / 1.1, "spin_flips": 1 / 1.1},
}
_ON = ("true", "yes", "on")
_OFF = ("none", "false", "no", "off")


# What to compute


def orders(value: Any) -> tuple[int | str, ...]:
    """Orders of the overlap series: numbers from 0, or `exact`. The last gives the result, so a repeat keeps that."""
    try:
        parsed = ["exact" if values.word(item) == "exact" else values.whole(item) for item in values.listed(value)]
    except ValueError as error:
        raise ValueError(f"{error}; an order is 0, 1, 2, ... or exact") from None
    if any(isinstance(order, int) and order < 0 for order in parsed):
        raise ValueError("an order cannot be negative")
    return tuple(reversed(dict.fromkeys(reversed(parsed))))


def charges(value: Any) -> tuple[int, ...] | str:
    """The descending changes of charge that a fragment may undergo, or `auto`."""
    if isinstance(value, str) and values.word(value) == "auto":
        return "auto"
    changes = sorted({values.whole(item) for item in values.listed(value)}, reverse=True)
    if 0 not in changes:
        raise ValueError("must include 0: charges count from each fragment's own")
    return tuple(changes)


def multiplicities(value: Any) -> tuple[int, ...]:
    """Ascending multiplicities 2 S + 1, from numbers or from names such as `triplet`."""
    words = [] if value == [] else [values.word(item) for item in values.listed(value)]
    numbers = {1 + SPIN_NAMES.index(word) if word in SPIN_NAMES else values.whole(word) for word in words}
    if min(numbers, default=1) < 1:
        raise ValueError("a multiplicity is 2 S + 1, so 1 or more")
    return tuple(sorted(numbers))


def counts_by_charge(value: Any) -> dict[int, Any]:
    """A mapping whose keys are charges. The schema checks its values."""
    if not isinstance(value, dict):
        raise ValueError("expected counts by charge, as in {1: 2, 0: 10, -1: 10}")
    counts = {values.whole(charge): count for charge, count in value.items()}
    if len(counts) < len(value):
        raise ValueError("a charge is repeated")
    return counts


def references(value: Any) -> tuple[str, ...]:
    """The names of the reference methods, each once."""
    names = values.listed(value) if value else []
    return tuple(dict.fromkeys(map(values.choice("fci", "ccsd", "ccsd(t)"), names)))


def none_if_auto(value: Any) -> Any:
    """None for the word `auto`, and any other value as it is."""
    return None if values.word(value) == "auto" else value


def truth_or_auto(value: Any) -> bool | str:
    """True, False or the word `auto`."""
    return "auto" if values.word(value) == "auto" else values.truth(value)


# Basis sets


def basis(value: Any) -> str | dict[str, str]:
    """The name or file of a basis set or of core potentials, or a mapping of those by capitalized element."""
    if isinstance(value, dict):
        names = {plain(element).capitalize(): values.scalar(name).strip() for element, name in value.items()}
        if len(names) < len(value):
            raise ValueError("an element is repeated")
        return names
    return values.scalar(value).strip()


def correction_bases(value: Any) -> tuple[str | dict[str, str], ...]:
    """Up to two basis sets, each as `basis` takes it."""
    bases = () if value == [] else tuple(map(basis, values.listed(value)))
    if len(bases) > 2:
        raise ValueError("give one basis, or two to extrapolate")
    return bases


# Sections that have a short form. These parsers return the section's mapping, or None if it is switched off.


def active_space(value: Any) -> Any:
    """The section `active_space`, for which a selection alone is short: `pi` for {select: pi}."""
    return value if isinstance(value, dict | BaseModel) else {"select": value}


def correction(value: Any) -> Any:
    """The section `correction`, for which a method alone is short: `mp2` for {method: mp2}."""
    if isinstance(value, dict):
        return value
    return None if values.word(value) in _OFF else {"method": value}


def dynamic_correlation(value: Any) -> Any:
    """The section `dynamic_correlation`, for which `true` or the method alone is short."""
    if isinstance(value, dict | BaseModel):
        return value
    if values.word(value) in _OFF:
        return None
    return {} if values.word(value) in _ON else {"method": value}


def frame(value: Any) -> int | str:
    """The key `frame`: a number from 1, or the name of a variable."""
    text = plain(values.scalar(value)).strip()
    if text.isidentifier():
        return text
    if values.whole(value) < 1:
        raise ValueError(f"must be 1 or more, not {text}")
    return values.whole(value)


def formula(value: Any) -> str:
    """A chemical formula such as CH2O or HCHO, spelled out as its elements in alphabetical order: "C H H O"."""
    text = plain(values.scalar(value)).replace(" ", "")
    parts = re.findall(r"([A-Z][a-z]?)([0-9]{0,4})", text)
    if not parts or "".join(map("".join, parts)) != text or any(symbol not in NUCLEAR_CHARGES for symbol, _ in parts):
        raise ValueError(f"{quoted(text)} is not a formula such as H2O or CH3Cl; letter case counts")
    return " ".join(sorted(symbol for symbol, count in parts for _ in range(int(count or 1))))


def polarization(value: Any) -> Any:
    """The section `many_body.polarization`, for which `true` or a basis alone is short."""
    if isinstance(value, dict | BaseModel):
        return value
    if values.word(value) in _OFF:
        return None
    return {} if values.word(value) in _ON else {"basis": value}


def levels(value: Any) -> dict[str, Any]:
    """The section `many_body.levels`, with its names spelled as S1, T1, hole and electron."""
    if not isinstance(value, dict):
        raise ValueError("give energies in eV by state, as in {S1: 2.78, hole: 6.97}")
    return _by_state(value)


def factors(value: Any) -> dict[str, Any]:
    """The section `vibrations.huang_rhys`, with its names spelled as those of `levels`."""
    if not isinstance(value, dict):
        raise ValueError("give a factor for each state, as in {S1: 1.1, hole: 0.3}")
    return _by_state(value)


def vibrations(value: Any) -> Any:
    """The section `vibrations`, for which `true` is short."""
    if isinstance(value, dict | BaseModel):
        return value
    return {} if values.truth(value) else None


def lattice(value: Any) -> Any:
    """Three vectors of three numbers each, which must span a volume."""
    vectors = [[values.number(x) for x in values.listed(vector)] for vector in values.listed(value)]
    if not vectors:
        return ()
    if [len(vector) for vector in vectors] != [3, 3, 3]:
        raise ValueError("expected the vectors a, b and c, as in [[5, 0, 0], [0, 6, 0], [0, 0, 7]]")
    a, b, c = vectors
    if abs(sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))) < 1:
        raise ValueError("these vectors span next to no volume")
    return value


def _by_state(value: dict[Any, Any]) -> dict[str, Any]:
    named = {}
    for key, number in value.items():
        name = values.word(key)
        if not re.fullmatch(r"[st][1-9][0-9]?|hole|electron", name):
            raise ValueError(f"{quoted(name)} is no state of a molecule; name them S1, S2, T1, hole and electron")
        named[name if name.isalpha() else name.upper()] = number
    return named


def screening(value: Any) -> Any:
    """The section `screening`, from a preset's name or from thresholds. Those left out are the preset `large`'s."""
    if isinstance(value, dict):
        thresholds = {key: threshold for key, threshold in value.items() if threshold is not None}
        return SCREENING_PRESETS["large"] | thresholds
    return SCREENING_PRESETS.get(values.choice("large", "small", "none")(value))


def long_form(key: str | int, value: Any) -> dict[str, Any]:
    """A new mapping that means what a section's short `value` does. It is empty if the value is no such short form."""
    parsers = {parse.__name__: parse for parse in (active_space, correction, dynamic_correlation, screening)}
    parser = parsers.get(str(key))
    try:
        return dict(parser(value) or {}) if parser and value is not None else {}
    except ValueError:
        return {}


# Geometry


def geometry(value: Any) -> str:
    """Atom lines as one text, from a text, a list of lines, or a list of lists of fields."""
    lines = values.listed(value)
    return "\n".join(" ".join(map(values.scalar, values.listed(line))) for line in lines)


def expression(value: Any) -> Value:
    """A number, or an expression in the deck's variables."""
    return parse_value(values.scalar(value))


def vector(value: Any) -> tuple[Value, ...]:
    """Three expressions for x, y and z, from a list or from a text that spaces or commas part."""
    parts = value.replace(",", " ").split() if isinstance(value, str) else values.listed(value)
    if len(parts) != 3:
        raise ValueError("expected x, y and z, as in [0, 0, R]")
    return tuple(map(expression, parts))


def axis(value: Any) -> tuple[Value, ...]:
    """A direction, as a vector or as one of the letters x, y and z."""
    if isinstance(value, str) and values.word(value) in ("x", "y", "z"):
        return tuple(float(values.word(value) == letter) for letter in "xyz")
    return vector(value)


def pivot(value: Any) -> str | int | tuple[Value, ...]:
    """What a rotation leaves in place: the word `centre`, an atom's number from 1, or a point."""
    if not isinstance(value, str) or len(value.replace(",", " ").split()) > 1:
        return vector(value)
    if values.word(value) in ("centre", "center"):
        return "centre"
    if not plain(value).isdecimal() or values.whole(value) == 0:
        raise ValueError("expected centre, the number of one of the fragment's atoms from 1, or a point [x, y, z]")
    return values.whole(value)


def atom_numbers(value: Any) -> tuple[int, ...]:
    """Numbers of atoms from 1, as in [1, 2, 3] or `1-3, 7`."""
    return numbers_from_one(value, "atom")


def cells(value: Any) -> tuple[int, ...]:
    """The numbers of unit cells along a, b and c, as in [4, 4, 3] or `4x4x3`."""
    parts = re.split(r"[\s,x×]+", value.strip()) if isinstance(value, str) else values.listed(value)
    counts = tuple(map(values.whole, parts))
    if len(counts) != 3 or min(counts) < 1:
        raise ValueError("expected the numbers of cells along a, b and c, as in [4, 4, 3]")
    return counts


def variables(value: Any) -> Any:
    """A mapping whose keys are valid names of variables. The schema checks that it is one, and its numbers."""
    if not isinstance(value, dict):
        return value
    for name, number in value.items():
        if number is None and name[:1].isdigit():  # {R: 4,5} reads as the two keys R and 5
            raise ValueError(f"{quoted(name)} follows a comma; use a decimal point, not a decimal comma")
        if not (name.isascii() and name.isidentifier()):
            raise ValueError(f"{quoted(name)} is not a name of letters, digits and _ that starts with a letter")
    return value
