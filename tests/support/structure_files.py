"""Made-up molecules, written as the structure files of other programs, and what xrsolve reads from those."""

from collections import Counter

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from systems import deck_of

from xrsolve.deck.geometry import BOHR
from xrsolve.deck.reader import read_deck

MONOCLINIC = (12.9, 13.6, 11.1, 90, 98.5, 90)
TRICLINIC = (10.2, 10.9, 11.5, 84, 97, 101)
P21N = ("x,y,z", "-x+1/2,y+1/2,-z+1/2", "-x,-y,-z", "x+1/2,-y+1/2,z+1/2")

TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)


def ring(count, radius, phase=0.0, height=0.0):
    angles = np.radians(phase) + 2 * np.pi * np.arange(count) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), np.full(count, height)])


def centred(centre, ligand, corners):
    return [(centre, np.zeros(3)), *((ligand, corner) for corner in corners)]


def molecule(symbols, positions):
    return list(zip(symbols.split(), np.array(positions, float)))


WATER = molecule("O H H", [[0, 0, 0], [0.78, 0, 0.6], [-0.78, 0, 0.6]])
FORMALDEHYDE = molecule("C O H H", [[0, 0, 0], [0, 0, 1.21], [0.94, 0, -0.56], [-0.94, 0, -0.56]])
ETHYLENE = molecule("C H H", [[0.667, 0, 0], [1.24, 0.93, 0], [1.24, -0.93, 0]])
ETHYLENE += [(symbol, -position) for symbol, position in ETHYLENE]
METHYL = centred("C", "H", ring(3, 1.09))
CHLOROMETHANE = [*centred("C", "H", 1.1 * TETRAHEDRON[1:]), ("Cl", 1.78 * TETRAHEDRON[0])]
AMMONIUM = centred("N", "H", 1.02 * TETRAHEDRON)
SULFATE = centred("S", "O", 1.48 * TETRAHEDRON)
NITRATE = centred("N", "O", ring(3, 1.25))
FORMATE = molecule("C H O O", [[0, 0, 0], [0, 0, -1.1], [1.12, 0, 0.56], [-1.12, 0, 0.56]])
PYRIDINIUM = molecule("N C C C C C H H H H H H", [*ring(6, 1.37), *ring(6, 2.46)])


def atom(symbol):
    return [(symbol, np.zeros(3))]


def vectors_of(cell):
    """The cell's vectors as rows, with a along x and b in the xy plane."""
    alpha, beta, gamma = np.cos(np.radians(cell[3:]))
    return np.linalg.cholesky(np.outer(cell[:3], cell[:3]) * [[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])


def moved(atoms, shift=(0, 0, 0), seed=None):
    """The atoms, turned at random if there is a seed, and then shifted."""
    turn = np.eye(3) if seed is None else Rotation.from_rotvec(np.random.default_rng(seed).normal(size=3)).as_matrix()
    return [(symbol, position @ turn + shift) for symbol, position in atoms]


def sites(atoms, centre, cell=MONOCLINIC, seed=1, more="", decimals=6):
    """A CIF's rows for a molecule at a fractional `centre`: label, type symbol, x, y, z and `more`."""
    fractions = [position @ np.linalg.inv(vectors_of(cell)) + centre for _, position in moved(atoms, seed=seed)]
    return [
        f"{symbol}{k} {symbol} {' '.join(f'{x:.{decimals}f}' for x in place)} {more}"
        for k, ((symbol, _), place) in enumerate(zip(atoms, fractions), 1)
    ]


def cif(rows, group="P 21/n", cell=MONOCLINIC, operations=(), columns="", **items):
    """A CIF. The names of further `items` are those of its tags."""
    names = [f"length_{axis}" for axis in "abc"] + [f"angle_{angle}" for angle in ("alpha", "beta", "gamma")]
    items |= {f"cell_{name}": value for name, value in zip(names, cell)}
    items |= {"symmetry_space_group_name_H-M": group} if group else {}
    lines = ["data_test", *(f"_{name} '{value}'" for name, value in items.items())]
    lines += ["loop_", "_symmetry_equiv_pos_as_xyz", *(f"'{triplet}'" for triplet in operations)] * bool(operations)
    lines += ["loop_", *(f"_atom_site_{n}" for n in f"label type_symbol fract_x fract_y fract_z {columns}".split())]
    return "\n".join([*lines, *rows, ""])


def pdb(atoms, names=None, residue=1, residue_name="MOL", location=" ", charges=None):
    """A PDB file's records. With `names`, which start in column 13, there is no column of elements."""
    lines = []
    for k, (symbol, (x, y, z)) in enumerate(atoms):
        name, element = (names[k], "") if names else (f" {symbol}{k}", symbol.upper())
        lines.append(
            f"HETATM{k + 1:5} {name:<4}{location}{residue_name:<4}A{residue:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00"
            f"{element:>12}{(charges or {}).get(k, '')}\n"
        )
    return "".join(lines)


def cryst1(cell, group="P 1"):
    return "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} {:<11}   1\n".format(*cell, group)


def xyz(atoms, comment=""):
    return "\n".join([str(len(atoms)), comment, *(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in atoms), ""])


def mol2(atoms, types=None, charges=None, more=""):
    rows = [
        f"{k + 1} {symbol}{k} {x} {y} {z} {types[k] if types else symbol} 1 MOL {charges[k] if charges else 0}"
        for k, (symbol, (x, y, z)) in enumerate(atoms)
    ]
    return "\n".join(
        ["@<TRIPOS>MOLECULE", "7", f"{len(atoms)} 0", "SMALL", "USER_CHARGES", "@<TRIPOS>ATOM", *rows, more]
    )


def deck_from(folder, text, *entries, **keys):
    """The deck whose entries, or whose one entry with these keys, name a file with this text."""
    (folder / "file").write_text(text)
    return read_deck(deck_of("sto-3g", *({"structure": str(folder / "file"), **entry} for entry in entries or [keys])))


def contents(deck):
    """How many fragments there are of each formula, with the charge after it if there is one."""
    return dict(Counter(f"{f.name} {f.charge:+}" if f.charge else f.name for f in deck.fragments))


def angstroms(deck):
    return [np.array(positions) * BOHR for positions in deck.positions()]


def shape(positions):
    return np.sort(pdist(positions))


def is_warned(deck, phrase):
    return any(phrase in warning for warning in deck.warnings())
