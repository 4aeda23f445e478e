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
    """Whether a file has this path. A basis name that is no valid path, such as a very long one, gives False."""
    with suppress(OSError, ValueError):
        return path.is_file()
    return False


def key_of(name: str) -> str:
    """The key by which a basis is looked up: its name in lower case, without hyphens, underscores and spaces.

    Dunning's short forms are written out, so that aVDZ has the key of aug-cc-pVDZ.
    """
    key = re.sub(r"[-_ ]", "", plain(name).lower())
    short = _SHORT.fullmatch(key)
    if short and (short[1] or short[2]):  # a bare DZ is another basis
        return f"{_AUGMENTED[short[1]]}ccp{short[2] or 'v'}{short[3]}"
    return key


def calendar_parent(name: str) -> str | None:
    """The augmented set that one of Truhlar's calendar sets is cut from, unless a library has it by its own name."""
    key = key_of(name)
    calendar = _CALENDAR.fullmatch(key)
    return f"aug{calendar[2]}" if calendar and not _in_a_library(key) else None


def calendar_rows(name: str, element: str, augmented: NumberRows) -> NumberRows:
    """The shells of one of Truhlar's calendar sets, cut from those of its `augmented` parent.

    From jul- on, H and He lose their diffuse functions. Each earlier month takes the diffuse shell of the highest
    angular momentum from the other elements. maug- keeps only the diffuse s and p, and Psi4's heavy-aug- is jul-.
    """
    month = key_of(name).partition("ccp")[0]
    highest = max((row[0] for row in augmented), default=0)
    months_before_july = _MONTHS.index(month) if month in _MONTHS else 0
    highest_diffuse = 1 if month == "maug" else highest - months_before_july
    trimmed = []
    for momentum, *primitives in augmented:
        if momentum > highest_diffuse or element in ("H", "He"):
            diffuse_exponent = min(row[0] for shell in augmented if shell[0] == momentum for row in shell[1:])
            primitives = [row for row in primitives if row[0] != diffuse_exponent]
        if primitives:
            trimmed.append([momentum, *primitives])
    return trimmed


def check_known(name: str, what: str) -> None:
    """Raise InputError, with similar names, unless a library has this name. `what` is what the message calls it."""
    key = key_of(name)
    if not _in_a_library(key):
        names = {alias: alias for alias in library.ALIAS} | _exchange_names()
        near = ", ".join(names[similar] for similar in get_close_matches(key[:60], names, cutoff=0.8))
        hint = f"; sets with similar names, which need not be the one you mean: {near}" if near else ""
        raise InputError(f"unknown {what} {quoted(name)}, and no such file{hint}")


def from_pyscf(name: str, element: str) -> ParsedBasis:
    """An element's shells and core potential in PySCF's library. Either is empty or None if it is not there."""
    rows = _loaded(library.load, name, element)
    rows = [[row[0], *(item for item in row[1:] if not isinstance(item, int))] for row in rows]  # without kappa
    potential = _loaded(library.load_ecp, name, element)
    if not potential:
        return ParsedBasis(rows)
    electrons, channels = potential[:2]
    terms = (
        PotentialTerm(momentum, power, *row[:2])
        for momentum, by_power in channels
        for power, term_rows in enumerate(by_power)
        for row in term_rows
    )
    return ParsedBasis(rows, CorePotential(electrons, tuple(term for term in terms if term.coefficient)))


def from_exchange(name: str, element: str) -> ParsedBasis:
    """An element's shells and core potential in the Basis Set Exchange, which are empty or None if not there."""
    import basis_set_exchange  # slow to import, and most decks never need it

    try:
        text = basis_set_exchange.get_basis(_exchange_names()[key_of(name)], [element], fmt="nwchem", header=False)
    except KeyError:
        return ParsedBasis([])
    return parse_nwchem(text, name, element)._replace(cartesian=None)  # a name means the same from either library


def _in_a_library(key: str) -> bool:
    return _in_pyscf(key) or key in _exchange_names()


def _in_pyscf(key: str) -> bool:
    return key in library.ALIAS or _POPLE.fullmatch(key) is not None


def _loaded(load: Callable[[str, str], Any], name: str, element: str) -> Any:
    """The data that one of PySCF's loaders has for an element, or an empty list."""
    key = key_of(name)
    # PySCF would parse any other text as basis data, and its parser evaluates what it cannot read as a number.
    if not _in_pyscf(key):
        return []
    while is_file(Path(key)):  # PySCF would take a file of that name; it ignores underscores
        key += "_"
    with warnings.catch_warnings(), suppress(RuntimeError, KeyError, TypeError, OSError):
        warnings.simplefilter("ignore")
        return load(key, element)
    return []


@cache
def _exchange_names() -> dict[str, str]:
    """The names of the Basis Set Exchange, by their keys."""
    import basis_set_exchange

    return {key_of(name): name for name in basis_set_exchange.get_all_basis_names()}
