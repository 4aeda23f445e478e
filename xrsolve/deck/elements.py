"""Elements and isotopes, from the labels that people give to atoms."""

import re
from functools import cache

from xrsolve.deck.text import parse_number, quoted

_TABLE = """H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr Y Zr
Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl
Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr"""
ELEMENTS = tuple(_TABLE.split())
NUCLEAR_CHARGES = {symbol: number for number, symbol in enumerate(ELEMENTS, 1)}

# The metals that are ions in their compounds, with their charges.
CATIONS = dict.fromkeys(("Li", "Na", "K", "Rb", "Cs"), 1) | dict.fromkeys(("Mg", "Ca", "Sr", "Ba"), 2)
HALOGENS = ("F", "Cl", "Br", "I")
NOBLE_GASES = ("He", "Ne", "Ar", "Kr", "Xe", "Rn")
NONMETALS = ("H", "B", "C", "N", "O", "Si", "P", "S", "Ge", "As", "Se", "Sb", "Te", *HALOGENS, *NOBLE_GASES)

DUMMY = "X"
HEAVIEST = 1000.0  # dalton

_GHOST = re.compile(r"@.*|gh\(.*|ghost.*|(bq|gh)([-_:0-9].*)?|x[-_:][a-z].*", re.IGNORECASE)
_LABEL = re.compile(r"([0-9]{1,3})?([A-Za-z]+)([0-9_'(:-][^@]*)?(?:@(.*))?")
_HYDROGENS = {"D": "2", "T": "3"}


def element_of(label: str) -> tuple[str, float | None]:
    """The symbol, and the mass if the label names one.

    A label is a symbol in any case, perhaps with more after it (H1, O_w), an atomic number, X for a dummy atom, or an
    isotope: D, T, 13C, C(Iso=13), H@2.014.
    """
    if _GHOST.fullmatch(label):
        raise ValueError(f"{quoted(label)}: ghost atoms are not supported; `counterpoise: true` makes its own")
    if re.fullmatch(r"[0-9]{1,3}", label) and 0 < int(label) <= len(ELEMENTS):
        return ELEMENTS[int(label) - 1], None
    match = _LABEL.fullmatch(label)
    if match is None or (
        (symbol := match[2].capitalize()) not in NUCLEAR_CHARGES and symbol not in (DUMMY, *_HYDROGENS)
    ):
        raise ValueError(f"unknown element {quoted(label)}")
    gaussian = re.search(r"\biso=([0-9]{1,3})[,)]", match[3] or "", re.IGNORECASE)
    nucleons = match[1] or (gaussian and gaussian[1]) or _HYDROGENS.get(symbol)
    symbol = "H" if symbol in _HYDROGENS else symbol
    if match[4] is None:
        return symbol, mass_of(f"{symbol}{int(nucleons)}") if nucleons else None
    if not 0 < (mass := parse_number(match[4])) < HEAVIEST:
        raise ValueError(f"{quoted(label)}: a mass is in dalton, above 0 and below {HEAVIEST:g}")
    return symbol, mass


def mass_of(nuclide: str) -> float:
    """That of an isotope like H2, or of an element's commonest."""
    import qcelemental  # slow to import

    try:
        return float(qcelemental.periodictable.to_mass(nuclide))
    except qcelemental.NotAnElementError:
        raise ValueError(f"unknown isotope {quoted(nuclide)}") from None


@cache
def covalent_radius(symbol: str) -> float:
    """An element's covalent radius, in ångström."""
    import qcelemental

    return float(qcelemental.covalentradii.get(symbol, units="angstrom", missing=2.0))
