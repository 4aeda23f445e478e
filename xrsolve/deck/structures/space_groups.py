"""A crystal's symmetry operations, from its file's list of them, its Hall symbol, or its group's name or number.

One space group has several settings, which differ in the choice of axes or of the origin, and a name or number often
leaves that choice open. The tables are gemmi's. A group is a list of gemmi's operations, and a triplet is the text of
one, such as -x,y+1/2,-z.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gemmi
import numpy as np
from numpy.typing import NDArray

from xrsolve.deck.structures.frame import Cell, Matrix, StatedSymmetry
from xrsolve.deck.text import plain, quoted

SAME_SITE = 0.2  # Å; an image nearer to its atom than this is that atom, on a special position
STRAIN = 0.004  # relative; by how much an operation may deform a cell whose lengths and angles were measured freely
MOST_OPERATIONS = 2000  # a space group has at most 192 in its usual cell; the products of mistyped ones need not end
MONOCLINIC = range(3, 16)  # the numbers of those space groups
IDENTITY = np.eye(4)[None, :3]


@dataclass(frozen=True)
class Setting:
    """One way to read a file's symmetry, with what the user is told if it is taken."""

    operations: NDArray  # [operation, 3, 4]; each is [R | t], and takes fractional coordinates x to R x + t
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def settings_of(cell: Cell) -> list[Setting]:
    """The readings of the file's symmetry that fit its cell, the likeliest first. Raises ValueError if none does."""
    stated = cell.symmetry
    if stated is None:
        return [Setting(IDENTITY)]
    groups = _named_groups(stated)
    vectors = np.array(cell.vectors)
    fitting = {name: group for name, group in groups.items() if _fits(_matrices(group), vectors)}
    # By convention b is the unique axis of a monoclinic cell, even if beta happens to be 90°.
    fitting = {name: group for name, group in fitting.items() if re.fullmatch(r". 1 \S+ 1", name)} or fitting
    if stated.operations:
        return _settings_of_list(stated, fitting, vectors)
    if not groups:
        if name := stated.name or stated.hall or stated.number:
            raise ValueError(f"its space group {quoted(name)} is unknown, and it lists no operations")
        warning = "it names no space group and lists no symmetry operations, so P1 is assumed"
        return [Setting(IDENTITY, warnings=(warning,))]
    if not fitting:
        raise ValueError(f"the operations of its space group {next(iter(groups))} do not fit the shape of its cell")
    if len(fitting) == 1:
        return [Setting(_matrices(group)) for group in fitting.values()]
    return [
        Setting(_matrices(group), warnings=(_open_setting(name, [other for other in fitting if other != name]),))
        for name, group in fitting.items()
    ]


def site_symmetry_orders(positions: Sequence[Sequence[float]], operations: NDArray, vectors: Matrix) -> list[int]:
    """For each Cartesian position, the number of operations that leave it in place."""
    fractions = np.reshape(positions, (-1, 3)) @ np.linalg.inv(vectors)
    gaps = np.einsum("oij,sj->soi", operations[:, :, :3], fractions) + operations[:, :, 3] - fractions[:, None]
    distances = np.linalg.norm((gaps - gaps.round()) @ np.array(vectors), axis=2)  # [site, operation]
    return (distances < SAME_SITE).sum(axis=1).tolist()


def symmetric_vectors(vectors: NDArray, operations: NDArray) -> NDArray:
    """The cell without any slight strain, such as an angle of 90.02°, by which its operations would deform copies.

    The metric is averaged over the operations, and the cell keeps its orientation.
    """
    metric = _turned_metrics(operations, vectors).mean(axis=0)
    if np.allclose(metric, vectors @ vectors.T, rtol=0, atol=1e-10):
        return vectors
    return np.linalg.cholesky(metric) @ np.linalg.solve(np.linalg.cholesky(vectors @ vectors.T), vectors)


def _open_setting(name: str, others: list[str]) -> str:
    """The warning that one setting is assumed, although the file allows others."""
    return (
        f"it lists no symmetry operations and leaves its space group's setting open; {name} is assumed, and not "
        f"{' or '.join(others)}"
    )


def _settings_of_list(stated: StatedSymmetry, fitting: dict[str, Any], vectors: NDArray) -> list[Setting]:
    """The settings of a file that lists operations. `fitting` has the groups that it names, if they fit its cell.

    The last setting is the group that the list generates. Before it comes each named group that has those and more.
    """
    listed = _generated_group(stated.operations)
    if not _fits(_matrices(listed), vectors):
        raise ValueError("its symmetry operations do not fit the shape of its cell: they would deform the molecules")
    if not fitting or len(listed) >= min(map(len, fitting.values())):
        return [Setting(_matrices(listed))]
    shortfall = f"it lists only {len(listed)} of the {len(next(iter(fitting.values())))} operations of its space group"
    larger = {name: group for name, group in fitting.items() if _triplets(listed) <= _triplets(group)}
    settings = []
    for name, group in larger.items():
        remark = (f"{shortfall}, and all those of {name} are used",)
        if len(larger) == 1:
            settings.append(Setting(_matrices(group), notes=remark))
        else:
            settings.append(Setting(_matrices(group), warnings=remark))
    warning = f"{shortfall} {next(iter(fitting))}, whose others do not suit its atoms or its list, and are not used"
    return [*settings, Setting(_matrices(listed), warnings=(warning,))]


def _generated_group(triplets: Sequence[str]) -> list[Any]:
    """The listed operations in their order, and then their products: some files leave out centring or inversion."""
    group: dict[str, Any] = {}
    for operation in map(_operation, triplets):
        group.setdefault(_wrapped(operation), operation)
    generators = list(group.values())
    members = list(generators)
    for member in members:  # the list grows while it is read
        for product in ((member * generator).wrap() for generator in generators):
            if product.triplet() not in group:
                group[product.triplet()] = product
                members.append(product)
        if len(members) > MOST_OPERATIONS:
            raise ValueError("its symmetry operations make no space group; is one of them mistyped?")
    return members


def _operation(triplet: str) -> Any:
    """The operation of a triplet. Raises ValueError if that cannot be read, or would change volumes."""
    try:
        # gemmi wants 1/3 to three decimals, and some files give two.
        thirds = re.sub(r"0?\.(33|67|66|17|83)(?![0-9])", lambda x: f"{round(6 * float(x[0]))}/6", plain(triplet))
        operation = gemmi.Op(re.sub(r"[\s'\"]", "", thirds).lower())
    except (RuntimeError, ValueError):
        operation = None
    if operation is None or abs(operation.det_rot()) != operation.DEN**3:
        raise ValueError(f"{quoted(triplet)} is not a symmetry operation such as -x,y+1/2,-z")
    return operation


def _wrapped(operation: Any) -> str:
    """An operation's triplet with its translation inside the cell. gemmi's `wrap` works in place, so it gets a copy."""
    return (operation * gemmi.Op()).wrap().triplet()


def _triplets(group: Any) -> set[str]:
    return set(map(_wrapped, group))


def _matrices(group: Any) -> NDArray:
    """A group's operations as the array [operation, 3, 4] of `Setting`."""
    return np.array([operation.float_seitz()[:3] for operation in group])


def _turned_metrics(operations: NDArray, vectors: NDArray) -> NDArray:
    """The matrix Rᵀ G R for each operation, where the metric G holds the scalar products of the cell's vectors."""
    rotations = operations[:, :, :3]
    return rotations.transpose(0, 2, 1) @ (vectors @ vectors.T) @ rotations


def _fits(operations: NDArray, vectors: NDArray) -> bool:
    """Whether the operations keep all distances in this cell."""
    lengths = np.linalg.norm(vectors, axis=1)
    change = (_turned_metrics(operations, vectors) - vectors @ vectors.T) / np.outer(lengths, lengths)
    return bool(np.abs(change).max() < 2 * STRAIN)


def _named_groups(stated: StatedSymmetry) -> dict[str, list[Any]]:
    """The operations of each setting that the file may mean, by name. A Hall symbol leaves only one."""
    if stated.hall:
        try:
            return {stated.name or stated.hall: list(gemmi.symops_from_hall(re.sub("[_;]", " ", stated.hall)))}
        except (RuntimeError, ValueError):
            pass  # the name may still be good
    name, suffix = _name_and_suffix(stated.name)
    groups = [] if name.isdigit() else _groups_called(name)
    if not groups:
        lattice = name[:1].upper() if name[:1].isalpha() and name != "unknown" else ""
        numbered = _groups_numbered(int(name) if name.isdigit() else stated.number)
        groups = [group for group in numbered if group.hm.startswith(lattice)]
    # The code of a setting is an origin choice or hexagonal or rhombohedral axes, and then the order of the axes. Each
    # part narrows the groups down, unless it would leave none.
    code = suffix or stated.setting.lower()
    choice, axes = (code[0], code[1:]) if code[:1] in ("1", "2", "h", "r") else ("", code)
    groups = [group for group in groups if group.ext.lower() == choice] or groups
    groups = [group for group in groups if axes and (group.qualifier or "abc") == axes] or groups
    distinct: dict[frozenset[str], Any] = {}
    for group in sorted(groups, key=lambda group: group.ext == "1"):  # origin choice 2, at a centre, is the usual one
        distinct.setdefault(frozenset(_triplets(group.operations())), group)
    return {group.xhm(): list(group.operations()) for group in distinct.values()}


def _name_and_suffix(spelling: str) -> tuple[str, str]:
    """A group's name in lower case without spaces and subscript marks, and the origin or axes written after it."""
    text = re.sub(r"(?<=.)(no\.?|#)\s*[0-9]+", "", plain(spelling).lower())  # the group's number after its name
    text = re.sub(r"([1-6])(\u0305|\u0304|\s*bar)|\\=([1-6])", r"-\1\3", text)  # the ways to write a bar
    text = re.sub(r"[\s_~(){}\[\]$,#]|^no\.?", "", text)
    for words, suffix in (("origin(choice)?", ":"), ("hex[a-z]*", ":h"), ("rhomb[a-z]*", ":r")):
        text = re.sub(f":?{words}", suffix, text)
    name, _, suffix = text.partition(":")
    if not suffix and len(name) > 2 and name[-1] in "szhr":  # the ICSD's marks
        name, suffix = name[:-1], name[-1]
    return name, {"s": "1", "z": "2"}.get(suffix, suffix)


def _groups_numbered(number: int) -> list[Any]:
    """The settings of the space group with this number, without those in a needlessly large cell, such as C -1."""
    groups = [group for group in gemmi.spacegroup_table() if group.number == number > 0]
    return [group for group in groups if len(group.operations()) <= len(groups[0].operations())]


def _groups_called(name: str) -> list[Any]:
    """The settings with this short or full symbol. A short monoclinic one leaves open which axis is unique."""
    lattice, axes = name[:1], name[1:]
    # A full symbol, such as P 21/b 21/c 21/a or P 4/m 2/m 2/m, also names the axes that the planes imply.
    shortened = [
        re.sub(r"21?/", "", axes),
        axes[:3] + re.sub(r"21?/", "", axes[3:]),
        re.sub(r"(21?|4[123]?)/", "", axes),
    ]
    may_be_full = axes.count("/") > 1 or "-3" in axes
    for spelling in [axes, *shortened] if may_be_full else [axes]:
        groups = [
            group for group in gemmi.spacegroup_table() if lattice + spelling in _spellings(group.hm, group.number)
        ]
        if not groups and lattice.isalpha():
            alias = gemmi.find_spacegroup_by_name(lattice + spelling)  # such as Cmce, Fd3m or H3
            groups = [group for group in gemmi.spacegroup_table() if alias and group.hm == alias.hm]
        if groups:
            return groups
    return []


def _spellings(symbol: str, number: int) -> tuple[str, ...]:
    """A table's symbol in lower case without spaces: in full, and without the 1s of a monoclinic group."""
    words = symbol.lower().split()
    return "".join(words), "".join(word for word in words if word != "1" or number not in MONOCLINIC)
