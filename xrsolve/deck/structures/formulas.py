"""Sum and moiety formulas, as crystal files write them. One that cannot be understood counts as not stated."""

import re
from dataclasses import dataclass

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.text import plain

Composition = dict[str, float]  # the number of atoms of each element, with deuterium as hydrogen

_NUMBER = r"[0-9]+(?:\.[0-9]*)?(?:/[1-9][0-9]*)?|\.[0-9]+"


@dataclass(frozen=True)
class Moiety:
    """One kind of molecule or ion. O4 S2- has two `readings`, each a composition and a charge: SO4 2- and S2O4 -."""

    multiplier: float
    readings: tuple[tuple[Composition, int], ...]


def elements_in(formula: str) -> Composition | None:
    """The composition of a formula such as C14 H10, C6H5.5Cl0.5 or C6 H4 (C H3)2."""
    groups: list[Composition] = [{}]
    text = _without_markup(formula)
    for match in (tokens := list(re.finditer(rf"\s*(?:\(|([A-Z][a-z]?|\))\s*({_NUMBER})?)", text))):
        symbol = "H" if match[1] in ("D", "T") else match[1]
        if symbol is None:
            groups.append({})
            continue
        if symbol not in NUCLEAR_CHARGES and (symbol != ")" or len(groups) == 1):
            return None
        for element, count in (groups.pop() if symbol == ")" else {symbol: 1.0}).items():
            groups[-1][element] = groups[-1].get(element, 0.0) + count * _value(match[2])
    is_understood = len(groups) == 1 and "".join(match[0] for match in tokens) == text
    return ({symbol: count for symbol, count in groups[0].items() if count} or None) if is_understood else None


def moieties_in(formula: str) -> list[Moiety]:
    """The molecules and ions of a formula such as `2(C5 H6 N 1+), O4 S 2-, 0.5(H2 O)`."""
    parts = re.split(r"[,;·•*]|\s\.\s|(?<=[A-Za-z+)-])\.(?=[A-Z(0-9])", _without_markup(formula))
    moieties = [_moiety(part.strip()) for part in parts if part.strip()]
    return moieties if all(moiety.readings for moiety in moieties) else []


def _without_markup(formula: str) -> str:
    """A formula without CIF's marks of subscripts and superscripts, and with all brackets round."""
    text = re.sub(r"\^([^^]*)\^", r" \1", plain(formula)).replace("~", "")
    return text.translate(str.maketrans("[]{}", "()()")).strip()


def _value(number: str | None) -> float:
    numerator, _, denominator = (number or "1").partition("/")
    return float(numerator) / float(denominator or 1)


def _moiety(text: str) -> Moiety:
    """One moiety, whose multiplier stands before it, or after the brackets around it."""
    multiplier = 1.0
    if match := re.fullmatch(rf"({_NUMBER})\s*([A-Z(].*)", text):
        multiplier, text = _value(match[1]), match[2]
    if match := re.fullmatch(rf"\(((?:[^()]|\([^()]*\))*)\)\s*({_NUMBER})?", text):
        multiplier, text = multiplier * _value(match[2]), match[1].strip()
    readings = [(text, 0)]
    if match := re.fullmatch(r"(.*?)\s*\(?([+-])([1-9])\)?", text):
        readings = [(match[1], int(match[2] + match[3]))]
    elif match := re.fullmatch(r"(.*?)(?:\s+\(?|\s*\(|(?<=\)))([1-9]?)\s*([+-])\)?", text):
        readings = [(match[1], int(match[3] + (match[2] or "1")))]
    elif match := re.fullmatch(r"(.*?)([1-9]?)([+-])", text):  # the last digit is a count or the charge
        readings = [(match[1] + match[2], int(match[3] + "1")), (match[1], int(match[3] + (match[2] or "1")))]
    compositions = ((elements_in(atoms), charge) for atoms, charge in readings)
    return Moiety(multiplier, tuple((composition, charge) for composition, charge in compositions if composition))
