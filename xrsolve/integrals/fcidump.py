"""FCIDUMP files, in the dialects of PySCF, Psi4, Molpro, block2 and NECI.

PySCF's reader is not used: it knows no D exponents or long headers, takes orbital energies for the constant, and takes
all integrals to have the eightfold symmetry of real orbitals.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyscf.tools import fcidump

from xrsolve.deck.text import quoted, read_text
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array

LARGEST_FILE = 2**29  # bytes
MOST_ORBITALS = 124
SAME = 1e-7  # hartree; how far two lines for one integral may differ

_HEADER = re.compile(r"\s*[&$]FCI\b([^/&$]*)(/|[&$]END\b)", re.IGNORECASE)
_UNRESTRICTED = "unrestricted integrals cannot be used; write them from an RHF, ROHF or CASSCF"
_HERMITIAN = ("0123", "2301", "1032", "3210")  # the orders of the indices in which any (pq|rs) is the same
_REAL = (*_HERMITIAN, "1023", "0132", "3201", "2310")  # and those over real orbitals


@dataclass(frozen=True)
class Fcidump:
    integrals: Integrals
    electrons: int
    unpaired: int  # MS2
    doubts: tuple[str, ...] = ()


def read_fcidump(path: Path, notation: str = "auto") -> Fcidump:
    text = read_text(path, LARGEST_FILE)
    try:
        return parse_fcidump(text, notation)
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None


def write_fcidump(path: Path, integrals: Integrals, electrons: tuple[int, int]) -> None:
    """Without eightfold symmetry, all (pq|rs) are listed, under block2's header for that."""
    count = len(integrals.overlap)
    if integrals.eightfold:
        fcidump.from_integrals(path, integrals.one_body, integrals.two_body, count, electrons, integrals.constant)
        return
    with path.open("w") as file:
        file.write(f" &FCI NORB={count},NELEC={sum(electrons)},MS2={electrons[0] - electrons[1]},\n")
        file.write(f"  ORBSYM={'1,' * count}\n  ISYM=1,\n  IGENERAL=1,\n &END\n")
        for tensor in (integrals.two_body, integrals.one_body, np.array(integrals.constant)):
            rows = np.zeros((tensor.size, 5))
            rows[:, 0], rows[:, 1 : 1 + tensor.ndim] = tensor.ravel(), 1 + np.argwhere(np.ones(tensor.shape))
            np.savetxt(file, rows, "%24.16e %4d %4d %4d %4d")


def parse_fcidump(text: str, notation: str = "auto") -> Fcidump:
    """The `notation` of the two-electron integrals is chemists, physicists or auto. Raises ValueError with a cause."""
    if not (header := _HEADER.match(text := re.sub(r"[!#].*", "", text))):
        raise ValueError("it does not begin with a header from &FCI to &END or /, so it is truncated or no FCIDUMP")
    keys = dict(re.findall(r"\b([A-Z]\w{0,20})\s*=\s*([^,\s]*)", header[1].upper()))
    flags = {key for key, value in keys.items() if re.match(r"\.?T|[1-9]", value)}
    if flags & {"UHF", "IUHF", "TREL"}:
        raise ValueError(f"its header marks it as unrestricted or relativistic, and {_UNRESTRICTED}")
    orbitals, electrons, unpaired = (_header_number({"MS2": "0"} | keys, key) for key in ("NORB", "NELEC", "MS2"))
    if not 0 < orbitals <= MOST_ORBITALS:
        raise ValueError(f"NORB = {orbitals} is not from 1 to the limit of {MOST_ORBITALS}")
    constants, ones, twos = _by_kind(_rows(text[header.end() :], 1 + text.count("\n", 0, header.end())), orbitals)
    physicists, doubts = _is_physicists(twos) if notation == "auto" else (notation == "physicists", ())
    twos = twos[:, [0, 1, 3, 2, 4]] if physicists else twos
    # Zeros are left out of a file, so the header has to tell of those whose counterparts are not zero.
    general = "IGENERAL" in flags and bool(np.any(twos[:, 1] < twos[:, 2]))
    general |= bool(re.search(r"\bSYMLZ\s*=[-+,\s0]*[1-9]", header[1], re.IGNORECASE))
    one_body = _filled(ones, orbitals, ("01", "10"))
    two_body = _filled(twos, orbitals, *([] if general else [_REAL]), _HERMITIAN)
    return Fcidump(Integrals(float(constants[0, 0]), np.eye(orbitals), one_body, two_body), electrons, unpaired, doubts)


def _header_number(keys: dict[str, str], key: str) -> int:
    if not re.fullmatch(r"[-+]?[0-9]{1,6}", keys.get(key, "")):
        raise ValueError(f"its header has no whole number for {key}")
    return abs(int(keys[key]))


def _rows(body: str, first_line: int) -> Array:
    """[line, (value, i, j, k, l)]. A complex value, as (1.0, 0.0) or as two columns, has to be real."""
    body = body.translate(str.maketrans("dD,()", "ee   "))
    body = re.sub(r"(?<=[0-9])(?=-[0-9]{3}\b)", "e", body)  # Fortran drops the letter before three digits
    if not body.strip():
        raise ValueError("it is truncated: no integrals follow the header")
    columns = 6 if len(body.lstrip().partition("\n")[0].split()) == 6 else 5
    if (rows := _table(body, columns)) is not None:
        if columns == 6 and np.abs(rows[:, 1]).max() > 1e-10:
            raise ValueError("its integrals are complex, and only real ones can be used; write them over real orbitals")
        return rows[:, [0, -4, -3, -2, -1]]
    lines, good = body.rstrip().split("\n"), 0
    bad = len(lines)
    while bad - good > 1:
        middle = (good + bad) // 2
        part = "\n".join(lines[good:middle])
        good, bad = (good, middle) if part.strip() and _table(part, columns) is None else (middle, bad)
    cause = "; the file is truncated" if bad == len(lines) else ""
    expected = f"a {'complex ' * (columns == 6)}number and four indices"
    raise ValueError(f"line {first_line + good}: {quoted(lines[good].strip())} is not {expected}{cause}")


def _table(text: str, columns: int) -> Array | None:
    try:
        rows = np.loadtxt(io.StringIO(text), comments=None, ndmin=2)
    except ValueError:
        return None
    return rows if rows.shape[1] == columns and np.isfinite(rows).all() else None


def _by_kind(rows: Array, orbitals: int) -> tuple[Array, Array, Array]:
    """The rows with no, two and four indices. Those with one are orbital energies."""
    indices = rows[:, 1:]
    if (bad := (indices != indices.round()) | (indices < 0) | (indices > orbitals)).any():
        raise ValueError(f"the index {indices[bad][0]:g} is not from 0 to NORB = {orbitals}")
    used = np.count_nonzero(indices, axis=1)
    if (used == 3).any() or ((indices > 0) != (np.arange(4) < used[:, None])).any():
        raise ValueError("a line has a zero among its indices where no kind of integral has one")
    if np.count_nonzero(used == 0) > 1:
        raise ValueError(f"it has several blocks, each ending in 0 0 0 0, and {_UNRESTRICTED}")
    if not (used == 2).any():
        raise ValueError("it is truncated: it has no one-electron integrals")
    if not (used == 0).any():
        raise ValueError(
            "it seems truncated: it has no line with the core energy. If it is whole and has no constant, add the "
            "line '0.0 0 0 0 0' at its end"
        )
    return rows[used == 0], rows[used == 2, :3], rows[used == 4]


def _is_physicists(rows: Array) -> tuple[bool, tuple[str, ...]]:
    """Whether the lines are <ij|kl>, and a warning. No exchange integral (pq|pq) exceeds its Coulomb one (pp|qq)."""
    values, (p, q, r, s) = rows[:, 0], rows[:, 1:].T
    coulomb = np.abs(values[(p == q) & (r == s) & (p != r)]).max(initial=0.0)
    if values[(p == r) & (q == s) & (p != q)].max(initial=0.0) <= coulomb + SAME:
        return False, ()
    # A model may well have exchange and no repulsion between its sites.
    taken, other = ("physicists", "chemists") if coulomb else ("chemists", "physicists")
    doubt = (
        "the file's exchange integrals exceed its Coulomb integrals, as if it had the physicists' order <ij|kl> and "
        f"not the chemists' (ij|kl). The {taken}' is used; say `fcidump_notation: {taken}`, or {other}, to settle it"
    )
    return bool(coulomb), (doubt,)


def _filled(rows: Array, orbitals: int, *symmetries: tuple[str, ...]) -> Array:
    """The tensor with each value at all places that the first symmetry makes equal which the lines do not deny."""
    values, indices = rows[:, 0], rows[:, 1:].astype(int) - 1
    for orders in symmetries:
        tensor = np.zeros((orbitals,) * indices.shape[1])
        places = [tuple(indices[:, int(axis)] for axis in order) for order in orders]
        for place in places:
            tensor[place] = values
        if not (differing := np.any([np.abs(tensor[place] - values) > SAME for place in places], axis=0)).any():
            return tensor
    named = " ".join(map(str, indices[differing][0] + 1))
    raise ValueError(f"the integral {named} has two values, so the Hamiltonian is not Hermitian, or {_UNRESTRICTED}")
