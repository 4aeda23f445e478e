"""FCIDUMP files, in the dialects of PySCF, Psi4, Molpro and block2.

PySCF's reader is not used: it knows no D exponents or long headers, and takes orbital energies for the constant.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xrsolve.deck.text import quoted, read_text
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array

LARGEST_FILE = 2**29  # bytes
MOST_ORBITALS = 124
SAME = 1e-7  # hartree; how far two lines for one integral may differ

_HEADER = re.compile(r"\s*[&$]FCI\b([^/&$]*)(/|[&$]END\b)", re.IGNORECASE)
_UNRESTRICTED = "unrestricted integrals cannot be used; write them from an RHF, ROHF or CASSCF"


@dataclass(frozen=True)
class Fcidump:
    integrals: Integrals
    electrons: int
    unpaired: int  # MS2


def read_fcidump(path: Path) -> Fcidump:
    text = read_text(path, LARGEST_FILE)
    try:
        return parse_fcidump(text)
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None


def parse_fcidump(text: str) -> Fcidump:
    """Raises ValueError with the cause."""
    if not (header := _HEADER.match(text)):
        raise ValueError("it does not begin with a header from &FCI to &END or /, so it is truncated or no FCIDUMP")
    keys = dict(re.findall(r"\b([A-Z]\w{0,20})\s*=\s*([^,\s]*)", header[1].upper()))
    if any(re.match(r"\.?T|[1-9]", keys.get(key, "")) for key in ("UHF", "IUHF", "TREL")):
        raise ValueError(f"its header marks it as unrestricted or relativistic, and {_UNRESTRICTED}")
    orbitals, electrons, unpaired = (_header_number({"MS2": "0"} | keys, key) for key in ("NORB", "NELEC", "MS2"))
    if not 0 < orbitals <= MOST_ORBITALS:
        raise ValueError(f"NORB = {orbitals} is not from 1 to the limit of {MOST_ORBITALS}")
    rows = _rows(text[header.end() :], 1 + text.count("\n", 0, header.end()))
    values, indices = rows[:, 0], rows[:, 1:]
    if (bad := (indices != indices.round()) | (indices < 0) | (indices > orbitals)).any():
        raise ValueError(f"the index {indices[bad][0]:g} is not from 0 to NORB = {orbitals}")
    used = np.count_nonzero(indices, axis=1)
    if (used == 3).any() or ((indices > 0) != (np.arange(4) < used[:, None])).any():
        raise ValueError("a line has a zero among its indices where no kind of integral has one")
    if np.count_nonzero(used == 0) > 1:
        raise ValueError(f"it has several blocks, each ending in 0 0 0 0, and {_UNRESTRICTED}")
    if not (used == 0).any() or not (used == 2).any():
        missing = "line with the core energy (indices 0 0 0 0)" if (used == 2).any() else "one-electron integrals"
        raise ValueError(f"it is truncated: it has no {missing}")
    one_body, two_body = (
        _symmetric(values[used == rank], indices[used == rank, :rank].astype(int) - 1, orbitals) for rank in (2, 4)
    )
    return Fcidump(Integrals(float(values[used == 0][0]), np.eye(orbitals), one_body, two_body), electrons, unpaired)


def _header_number(keys: dict[str, str], key: str) -> int:
    if not re.fullmatch(r"[-+]?[0-9]{1,6}", keys.get(key, "")):
        raise ValueError(f"its header has no whole number for {key}")
    return abs(int(keys[key]))


def _rows(body: str, first_line: int) -> Array:
    """[line, (value, i, j, k, l)]"""
    body = body.translate(str.maketrans("dD,", "ee "))
    body = re.sub(r"(?<=[0-9])(?=-[0-9]{3}\b)", "e", body)  # Fortran drops the letter before three digits
    if not body.strip():
        raise ValueError("it is truncated: no integrals follow the header")
    if (rows := _table(body)) is not None:
        return rows
    lines, good = body.rstrip().split("\n"), 0
    bad = len(lines)
    while bad - good > 1:
        middle = (good + bad) // 2
        part = "\n".join(lines[good:middle])
        good, bad = (good, middle) if part.strip() and _table(part) is None else (middle, bad)
    cause = "; the file is truncated" if bad == len(lines) else ""
    raise ValueError(f"line {first_line + good}: {quoted(lines[good].strip())} is not a number and four indices{cause}")


def _table(text: str) -> Array | None:
    try:
        rows = np.loadtxt(io.StringIO(text), comments=None, ndmin=2)
    except ValueError:
        return None
    return rows if rows.shape[1] == 5 and np.isfinite(rows).all() else None


def _symmetric(values: Array, indices: Array, orbitals: int) -> Array:
    """The tensor with each value at all places that real orbitals make equal."""
    tensor = np.zeros((orbitals,) * indices.shape[1])
    for order in ("01", "10") if tensor.ndim == 2 else ("0123", "1023", "0132", "1032", "2301", "3201", "2310", "3210"):
        tensor[tuple(indices[:, int(axis)] for axis in order)] = values
    if (differing := np.abs(tensor[tuple(indices.T)] - values) > SAME).any():
        named = " ".join(map(str, indices[differing][0] + 1))
        raise ValueError(f"the integral {named} has two values, so the orbitals are not real or {_UNRESTRICTED}")
    return tensor
