"""The choice of the reader for a structure file. The file's text decides, since suffixes are often wrong."""

import re
from collections.abc import Callable

from xrsolve.deck.structures.cif import parse_cif
from xrsolve.deck.structures.frame import Frame
from xrsolve.deck.structures.gaussian import parse_gaussian
from xrsolve.deck.structures.gro import parse_gro
from xrsolve.deck.structures.mol2 import parse_mol2
from xrsolve.deck.structures.pdb import parse_pdb
from xrsolve.deck.structures.sdf import parse_sdf
from xrsolve.deck.structures.shelx import parse_shelx
from xrsolve.deck.structures.xyz import is_xyz, parse_xyz

LARGEST_STRUCTURE = 2**25  # bytes; a CIF may hold all its reflections

Parser = Callable[[str, int | None], Frame]

_SDF_MARK = r"^M  END|^[ \d]{6}.{24,30}V[23]000"
# A pattern that gives each other format away. They are tried in this order.
_MARKS: dict[str, Parser] = {
    r"^[ \t]*@<TRIPOS>": parse_mol2,
    r"(?i)^[ \t]*data_": parse_cif,
    r"(?i)^CELL([ \t]+[0-9.]+){4}": parse_shelx,
    r"^(HETATM|ATOM[ \t])": parse_pdb,
    r"\A(\s*[%!].*\n)*+\s*#": parse_gaussian,
    r"\A.*\n *[0-9]+ *\n[ 0-9]{5}.{10}[ 0-9]{5} *-?[0-9]+\.": parse_gro,
}


def parse_structure(text: str, number: int | None = None) -> Frame:
    """The file's structure of that `number`, from 1. Raises ValueError, or LineError, with the cause."""
    if re.search(_SDF_MARK, text, re.MULTILINE):  # first, since an SDF file's title may look like XYZ's count
        return parse_sdf(text, number)
    if not is_xyz(text):
        for mark, parse in _MARKS.items():
            if re.search(mark, text, re.MULTILINE):
                return parse(text, number)
    return parse_xyz(text, number)
