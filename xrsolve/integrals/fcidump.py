"""FCIDUMP files, in the dialects of PySCF, Psi4, Molpro, block2 and NECI.

After a header, each line has a value and four indices from 1: i j k l for (ij|kl), i j 0 0 for h[i, j], i 0 0 0 for an
orbital energy, and 0 0 0 0 for the constant.

PySCF's reader is not used: it knows no D exponents or long headers, takes orbital energies for the constant, and takes
all integrals to have the eightfold symmetry of real orbitals.
"""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf.tools import fcidump

from xrsolve.deck.text import quoted, read_text
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array

LARGEST_FILE = 2**29  # bytes; the text is held in memory, several times over
MOST_ORBITALS = 124  # (pq|rs) is held with all four indices, which then takes 1.9 GB
SAME = 1e-7  # hartree; how far two lines for one integral may differ, since files round their values

_HEADER = re.compile(r"\s*[&$]FCI\b([^/&$]*)(/|[&$]END\b)", re.IGNORECASE)
_UNRESTRICTED = "unrestricted integrals cannot be used; write them from an RHF, ROHF or CASSCF"
_HERMITIAN = ("0123", "2301", "1032", "3210")  # the orders of the indices in which any (pq|rs) is the same
_REAL = (*_HERMITIAN, "1023", "0132", "3201", "2310")  # and those over real orbitals


@dataclass(frozen=True)
class Fcidump:
    """The contents of a file, over orthonormal orbitals. `doubts` are warnings about how it was understood."""

    integrals: Integrals
    electrons: int
    unpaired: int  # MS2
    doubts: tuple[str, ...] = ()


def read_fcidump(path: Path, notation: str = "auto") -> Fcidump:
    """Read a file, which may be compressed, as `parse_fcidump` does. Raises InputError with the file's name."""
    text = read_text(path, LARGEST_FILE)
    try:
        return parse_fcidump(text, notation)
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None


def write_fcidump(path: Path, integrals: Integrals, electrons: tuple[int, int]) -> None:
    """Write integrals over orthonormal orbitals, for so many (alpha, beta) `electrons`.

    If they lack eightfold symmetry, as dressed ones do, all (pq|rs) are listed, under block2's header for that.
    """
    count = len(integrals.overlap)
    if integrals.eightfold:
        fcidump.from_integrals(path, integrals.one_body, integrals.two_body, count, electrons, integrals.constant)
        return
    with path.open("w") as file:
        file.write(f" &FCI NORB={count},NELEC={sum(electrons)},MS2={electrons[0] - electrons[1]},\n")
        file.write(f"  ORBSYM={'1,' * count}\n  ISYM=1,\n  IGENERAL=1,\n &END\n")
        for tensor in (integrals.two_body, integrals.one_body, np.array(integrals.constant)):
            rows = np.zeros((tensor.size, 5))
            rows[:, 0] = tensor.ravel()
            rows[:, 1 : 1 + tensor.ndim] = 1 + np.argwhere(np.ones(tensor.shape))
            np.savetxt(file, rows, "%24.16e %4d %4d %4d %4d")


def parse_fcidump(text: str, notation: str = "auto") -> Fcidump:
    """Parse the text of a file. Raises ValueError with a cause.

    The `notation` of the two-electron integrals is "chemists", "physicists", or "auto" to judge it by their sizes.
    """
    text = re.sub(r"[!#].*", "", text)
    match = _HEADER.match(text)
    if not match:
        raise ValueError("it does not begin with a header from &FCI to &END or /, so it is truncated or no FCIDUMP")
    header = _parse_header(match[1])
    rows = _rows(text[match.end() :], first_line=1 + text.count("\n", 0, match.end()))
    constant_rows, one_body_rows, two_body_rows = _by_kind(rows, header.orbitals)
    physicists, doubts = _is_physicists(two_body_rows) if notation == "auto" else (notation == "physicists", ())
    if physicists:
        two_body_rows = two_body_rows[:, [0, 1, 3, 2, 4]]
    # A file omits zeros, so a missing (qp|rs) may either equal (pq|rs) or vanish. It vanishes if the orbitals are
    # complex, or if the header says IGENERAL and some line has p < q. Otherwise eightfold symmetry is tried first.
    lists_both_orders = header.general and np.any(two_body_rows[:, 1] < two_body_rows[:, 2])
    symmetries = [_HERMITIAN] if lists_both_orders or header.complex_orbitals else [_REAL, _HERMITIAN]
    one_body = _filled(one_body_rows, header.orbitals, [("01", "10")])
    two_body = _filled(two_body_rows, header.orbitals, symmetries)
    integrals = Integrals(float(constant_rows[0, 0]), np.eye(header.orbitals), one_body, two_body)
    return Fcidump(integrals, header.electrons, header.unpaired, doubts)


class _Header(NamedTuple):
    """What a file's header says."""

    orbitals: int
    electrons: int
    unpaired: int
    general: bool  # block2's IGENERAL: the integrals need not have eightfold symmetry
    complex_orbitals: bool  # NECI's SYMLZ is nonzero for some orbital, so the integrals lack eightfold symmetry


def _parse_header(text: str) -> _Header:
    """Parse the keys between &FCI and its end."""
    keys = {"MS2": "0"} | dict(re.findall(r"\b([A-Z]\w{0,20})\s*=\s*([^,\s]*)", text.upper()))
    flags = {key for key, value in keys.items() if re.match(r"\.?T|[1-9]", value)}
    if flags & {"UHF", "IUHF", "TREL"}:
        raise ValueError(f"its header marks it as unrestricted or relativistic, and {_UNRESTRICTED}")
    orbitals, electrons, unpaired = (_header_number(keys, key) for key in ("NORB", "NELEC", "MS2"))
    if not 0 < orbitals <= MOST_ORBITALS:
        raise ValueError(f"NORB = {orbitals} is not from 1 to the limit of {MOST_ORBITALS}")
    complex_orbitals = bool(re.search(r"\bSYMLZ\s*=[-+,\s0]*[1-9]", text, re.IGNORECASE))
    return _Header(orbitals, electrons, unpaired, "IGENERAL" in flags, complex_orbitals)


def _header_number(keys: dict[str, str], key: str) -> int:
    """The integer that a key of the header has to have, without its sign."""
    if not re.fullmatch(r"[-+]?[0-9]{1,6}", keys.get(key, "")):
        raise ValueError(f"its header has no whole number for {key}")
    return abs(int(keys[key]))


def _rows(body: str, first_line: int) -> Array:
    """The lines after the header as [line, (value, i, j, k, l)]. `first_line` is the number of the first in the file.

    A value may be written as a complex number, (1.0, 0.0) or in two columns, but has to be real.
    """
    body = body.translate(str.maketrans("dD,()", "ee   "))
    body = re.sub(r"(?<=[0-9])(?=-[0-9]{3}\b)", "e", body)  # Fortran drops the letter before three digits
    if not body.strip():
        raise ValueError("it is truncated: no integrals follow the header")
    is_complex = len(body.lstrip().partition("\n")[0].split()) == 6
    columns = 6 if is_complex else 5
    rows = _table(body, columns)
    if rows is None:
        lines = body.rstrip().split("\n")
        bad = _first_bad_line(lines, columns)
        expected = "a complex number and four indices" if is_complex else "a number and four indices"
        cause = "; the file is truncated" if bad == len(lines) - 1 else ""
        raise ValueError(f"line {first_line + bad}: {quoted(lines[bad].strip())} is not {expected}{cause}")
    if is_complex and np.abs(rows[:, 1]).max() > 1e-10:
        raise ValueError("its integrals are complex, and only real ones can be used; write them over real orbitals")
    return rows[:, [0, -4, -3, -2, -1]]


def _first_bad_line(lines: list[str], columns: int) -> int:
    """The index of the first line that spoils a table, found by bisection, since one line at a time would be slow."""
    start, stop = 0, len(lines)
    while stop - start > 1:
        middle = (start + stop) // 2
        first_half = "\n".join(lines[start:middle])
        if first_half.strip() and _table(first_half, columns) is None:
            stop = middle
        else:
            start = middle
    return start


def _table(text: str, columns: int) -> Array | None:
    """The text as a matrix of finite numbers with so many columns, or None if it is no such table."""
    try:
        rows = np.loadtxt(io.StringIO(text), comments=None, ndmin=2)
    except ValueError:
        return None
    return rows if rows.shape[1] == columns and np.isfinite(rows).all() else None


def _by_kind(rows: Array, orbitals: int) -> tuple[Array, Array, Array]:
    """The rows of the constant, of the one-electron and of the two-electron integrals. Orbital energies are dropped."""
    indices = rows[:, 1:]
    bad = (indices != indices.round()) | (indices < 0) | (indices > orbitals)
    if bad.any():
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
    """Whether the two-electron rows are <ij|kl> and not (ij|kl), and a warning if there is any doubt.

    Over real orbitals, no exchange integral (pq|pq) exceeds its Coulomb integral (pp|qq). The other order swaps them.
    """
    values, p, q, r, s = rows.T
    coulomb = np.abs(values[(p == q) & (r == s) & (p != r)]).max(initial=0.0)
    exchange = values[(p == r) & (q == s) & (p != q)].max(initial=0.0)
    if exchange <= coulomb + SAME:
        return False, ()
    # A model may well have exchange and no repulsion between its sites.
    taken, other = ("physicists", "chemists") if coulomb else ("chemists", "physicists")
    doubt = (
        "the file's exchange integrals exceed its Coulomb integrals, as if it had the physicists' order <ij|kl> and "
        f"not the chemists' (ij|kl). The {taken}' is used; say `fcidump_notation: {taken}`, or {other}, to settle it"
    )
    return bool(coulomb), (doubt,)


def _filled(rows: Array, orbitals: int, symmetries: Sequence[tuple[str, ...]]) -> Array:
    """The tensor of integrals, with each row's value copied to all places that a symmetry makes equal.

    A symmetry is a list of orders of the indices. The first of the `symmetries` that the rows do not contradict counts.
    """
    values = rows[:, 0]
    indices = rows[:, 1:].astype(int) - 1
    for orders in symmetries:
        tensor = np.zeros((orbitals,) * indices.shape[1])
        places = [tuple(indices[:, int(axis)] for axis in order) for order in orders]
        for place in places:
            tensor[place] = values
        differing = np.any([np.abs(tensor[place] - values) > SAME for place in places], axis=0)
        if not differing.any():
            return tensor
    named = " ".join(map(str, indices[differing][0] + 1))
    raise ValueError(f"the integral {named} has two values, so the Hamiltonian is not Hermitian, or {_UNRESTRICTED}")
