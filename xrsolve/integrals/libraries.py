"""Basis sets and core potentials by name: from PySCF's library, and from the Basis Set Exchange for what that lacks."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

from pyscf.gto import basis as library

from xrsolve.deck.text import plain, quoted
from xrsolve.errors import InputError
from xrsolve.integrals.basis_file import NumberRows, ParsedBasis, parse_nwchem
from xrsolve.integrals.molecule import CorePotential, PotentialTerm

_POPLE = re.compile(r"(631|6311|321|431)\+{0,2}g(\*{0,2}|\((\d?[pdfg])+(,(\d?[pdf])+)?\))")
_SHORT = re.compile(r"(da|a|)((?:w?c)?v|)((?:[dtq5-9]|\([dtq56]\+d\))z(?:pp|f12|dk)?)")  # aVDZ, aTZ, wCVQZ-PP
_CALENDAR = re.compile(r"(jul|jun|may|apr|mar|feb|maug|heavyaug)(ccp.*z.*)")
_MONTHS = ("jul", "jun", "may", "apr", "mar", "feb")
_AUGMENTED = {"": "", "a": "aug", "da": "daug"}


def is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.is_file()
    return False


def key_of(name: str) -> str:
    """A name without what people spell in different ways, and with Dunning's short forms written out."""
    key = re.sub(r"[-_ ]", "", plain(name).lower())
    if (short := _SHORT.fullmatch(key)) and (short[1] or short[2]):
        return f"{_AUGMENTED[short[1]]}ccp{short[2] or 'v'}{short[3]}"
    return key


def calendar_parent(name: str) -> str | None:
    """The augmented set that one of Truhlar's calendar sets is cut from, unless a library has it by its own name."""
    found = _CALENDAR.fullmatch(key := key_of(name))
    return f"aug{found[2]}" if found and not _in_pyscf(key) and key not in _exchange_names() else None


def calendar_rows(name: str, element: str, augmented: NumberRows) -> NumberRows:
    """From jul- on, H and He lose their diffuse functions. Each earlier month takes the highest one from the rest.

    maug- keeps only the diffuse s and p, and Psi4's heavy-aug- is jul-.
    """
    month, highest = key_of(name).partition("ccp")[0], max((row[0] for row in augmented), default=0)
    kept = 1 if month == "maug" else highest - (_MONTHS.index(month) if month in _MONTHS else 0)
    trimmed = []
    for momentum, *primitives in augmented:
        diffuse = min(row[0] for other in augmented if other[0] == momentum for row in other[1:])
        if momentum > kept or element in ("H", "He"):
            primitives = [row for row in primitives if row[0] != diffuse]
        trimmed += [[momentum, *primitives]] if primitives else []
    return trimmed


def check_known(name: str, what: str) -> None:
    if not _in_pyscf(key := key_of(name)) and key not in _exchange_names():
        known = {own: own for own in library.ALIAS} | _exchange_names()
        near = ", ".join(known[own] for own in get_close_matches(key[:60], known, cutoff=0.8))
        hint = f"; sets with similar names, which need not be the one you mean: {near}" if near else ""
        raise InputError(f"unknown {what} {quoted(name)}, and no such file{hint}")


def from_pyscf(name: str, element: str) -> ParsedBasis:
    rows = _loaded(library.load, name, element)
    rows = [[row[0], *(item for item in row[1:] if not isinstance(item, int))] for row in rows]
    if not (potential := _loaded(library.load_ecp, name, element)):
        return ParsedBasis(rows)
    terms = (
        PotentialTerm(momentum, power, *row[:2])
        for momentum, by_power in potential[1]
        for power, own in enumerate(by_power)
        for row in own
    )
    return ParsedBasis(rows, CorePotential(potential[0], tuple(term for term in terms if term.coefficient)))


def from_exchange(name: str, element: str) -> ParsedBasis:
    import basis_set_exchange  # slow to import, and most decks never need it

    try:
        text = basis_set_exchange.get_basis(_exchange_names()[key_of(name)], [element], fmt="nwchem", header=False)
    except KeyError:
        return ParsedBasis([])
    return parse_nwchem(text, name, element)._replace(cartesian=None)  # a name means the same from either library


def _in_pyscf(key: str) -> bool:
    return key in library.ALIAS or _POPLE.fullmatch(key) is not None


def _loaded(load: Callable[[str, str], Any], name: str, element: str) -> Any:
    """What one of PySCF's loaders has, or an empty list."""
    # PySCF would parse any other text as basis data, and its parser evaluates what it cannot read as a number.
    if not _in_pyscf(key := key_of(name)):
        return []
    while is_file(Path(key)):  # PySCF would take a file of that name; it ignores underscores
        key += "_"
    with warnings.catch_warnings(), suppress(RuntimeError, KeyError, TypeError, OSError):
        warnings.simplefilter("ignore")
        return load(key, element)
    return []


@cache
def _exchange_names() -> dict[str, str]:
    import basis_set_exchange

    return {key_of(name): name for name in basis_set_exchange.get_all_basis_names()}
