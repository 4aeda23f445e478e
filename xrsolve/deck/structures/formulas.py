"""The chemical formulas that crystal files state. A formula that cannot be understood counts as not stated.

A sum formula counts the elements of a formula unit. A moiety formula lists its molecules and ions, with their charges.
"""

import re
from dataclasses import dataclass

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.text import plain

Composition = dict[str, float]  # the number of atoms of each element, with deuterium as hydrogen

_NUMBER = r"[0-9]+(?:\.[0-9]*)?(?:/[1-9][0-9]*)?|\.[0-9]+"


@dataclass(frozen=True)
class Moiety:
    """One kind of molecule or ion, of which a formula unit has `multiplier`.

    Each of the `readings` is a composition and a charge. O4 S2- has two: S2O4 with the charge -1, and SO4 with -2.
    """

    multiplier: float
    readings: tuple[tuple[Composition, int], ...]


def elements_in(formula: str) -> Composition | None:
    """The composition of a formula such as C14 H10, C6H5.5Cl0.5 or C6 H4 (C H3)2."""
    text = _without_markup(formula)
    # A token is an opening bracket, or else an element or a closing bracket with its count.
    tokens = list(re.finditer(rf"\s*(?:\(|([A-Z][a-z]?|\))\s*({_NUMBER})?)", text))
    groups: list[Composition] = [{}]  # the whole formula, and then each bracket that is still open
    for token in tokens:
        symbol = "H" if token[1] in ("D", "T") else token[1]
        if symbol is None:
            groups.append({})
            continue
        if symbol == ")" and len(groups) > 1:
            counted = groups.pop()
        elif symbol in NUCLEAR_CHARGES:
            counted = {symbol: 1.0}
        else:
            return None
        for element, count in counted.items():
            groups[-1][element] = groups[-1].get(element, 0.0) + count * _value(token[2])
    if len(groups) > 1 or "".join(token[0] for token in tokens) != text:
        return None
    return {symbol: count for symbol, count in groups[0].items() if count} or None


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
    """The value of a count such as 2, 0.5 or 1/3. A missing count is 1."""
    numerator, _, denominator = (number or "1").partition("/")
    return float(numerator) / float(denominator or 1)


def _moiety(text: str) -> Moiety:
    """One moiety, whose multiplier stands before it, or after the brackets around it."""
    multiplier = 1.0
    if match := re.fullmatch(rf"({_NUMBER})\s*([A-Z(].*)", text):
        multiplier = _value(match[1])
        text = match[2]
    if match := re.fullmatch(rf"\(((?:[^()]|\([^()]*\))*)\)\s*({_NUMBER})?", text):
        multiplier *= _value(match[2])
        text = match[1].strip()
    readings = [(text, 0)]
    if match := re.fullmatch(r"(.*?)\s*\(?([+-])([1-9])\)?", text):  # as in H4 N +1
        readings = [(match[1], int(match[2] + match[3]))]
    elif match := re.fullmatch(r"(.*?)(?:\s+\(?|\s*\(|(?<=\)))([1-9]?)\s*([+-])\)?", text):  # O4 S 2- or O4 S(2-)
        readings = [(match[1], int(match[3] + (match[2] or "1")))]
    elif match := re.fullmatch(r"(.*?)([1-9]?)([+-])", text):  # the last digit is a count or the charge
        readings = [(match[1] + match[2], int(match[3] + "1")), (match[1], int(match[3] + (match[2] or "1")))]
    compositions = ((elements_in(atoms), charge) for atoms, charge in readings)
    return Moiety(multiplier, tuple((composition, charge) for composition, charge in compositions if composition))
