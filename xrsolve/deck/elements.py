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

DUMMY = "X"  # a point of reference in a Z-matrix, with no nucleus and no basis functions
HEAVIEST = 1000.0  # dalton; no nucleus comes near, so a larger mass is a mistake

# How other programs mark ghost atoms: @He, Gh(He), ghost-He, Bq, X-He.
_GHOST = re.compile(r"@.*|gh\(.*|ghost.*|(bq|gh)([-_:0-9].*)?|x[-_:][a-z].*", re.IGNORECASE)
_LABEL = re.compile(r"(?P<nucleons>[0-9]{1,3})?(?P<symbol>[A-Za-z]+)(?P<suffix>[0-9_'(:-][^@]*)?(?:@(?P<mass>.*))?")
_HYDROGENS = {"D": "2", "T": "3"}  # with their numbers of nucleons


def element_of(label: str) -> tuple[str, float | None]:
    """The element symbol of an atom's label, and its mass in dalton if the label names an isotope or a mass.

    A label is a symbol in any case, perhaps with more after it (H1, O_w), an atomic number, X for a dummy atom, or an
    isotope: D, T, 13C, C(Iso=13), H@2.014.
    """
    if _GHOST.fullmatch(label):
        raise ValueError(f"{quoted(label)}: ghost atoms are not supported; `counterpoise: true` makes its own")
    if re.fullmatch(r"[0-9]{1,3}", label) and 0 < int(label) <= len(ELEMENTS):
        return ELEMENTS[int(label) - 1], None
    match = _LABEL.fullmatch(label)
    symbol = match["symbol"].capitalize() if match else ""
    if match is None or not (symbol in NUCLEAR_CHARGES or symbol in (DUMMY, *_HYDROGENS)):
        raise ValueError(f"unknown element {quoted(label)}")
    gaussian_isotope = re.search(r"\biso=([0-9]{1,3})[,)]", match["suffix"] or "", re.IGNORECASE)
    nucleons = match["nucleons"] or (gaussian_isotope[1] if gaussian_isotope else _HYDROGENS.get(symbol))
    if symbol in _HYDROGENS:
        symbol = "H"
    if match["mass"] is None:
        return symbol, mass_of(f"{symbol}{int(nucleons)}") if nucleons else None
    mass = parse_number(match["mass"])
    if not 0 < mass < HEAVIEST:
        raise ValueError(f"{quoted(label)}: a mass is in dalton, above 0 and below {HEAVIEST:g}")
    return symbol, mass


def mass_of(nuclide: str) -> float:
    """The mass in dalton of an isotope, written like H2 or C13, or of an element's commonest isotope."""
    import qcelemental  # slow to import

    try:
        return float(qcelemental.periodictable.to_mass(nuclide))
    except qcelemental.NotAnElementError:
        raise ValueError(f"unknown isotope {quoted(nuclide)}") from None


@cache
def covalent_radius(symbol: str) -> float:
    """An element's covalent radius, in ångström; 2 Å for one that has none in the table."""
    import qcelemental

    return float(qcelemental.covalentradii.get(symbol, units="angstrom", missing=2.0))
