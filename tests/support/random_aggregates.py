"""Seeded random aggregates of molecules with degenerate states, and how far `excitons` is from `direct` on them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import xrsolve

PI = {"select": "pi", "optimize": False}
# Each has its atoms on the z axis or around it, its keys, and the distance of a contact in angstrom.
MOLECULES = {
    "Be": ({"Be": [[0, 0, 0]]}, {}, 5.0),  # S1, T1 and the anion are threefold
    "LiH": ({"Li": [[0, 0, 0.8]], "H": [[0, 0, -0.8]]}, {}, 5.5),  # polar, with twofold S2 and T2
    "C2H2": ({"C": [[0, 0, 0.6], [0, 0, -0.6]], "H": [[0, 0, 1.66], [0, 0, -1.66]]}, {"active_space": PI}, 3.6),
    "HF": (  # polar, with twofold S1, T1 and hole
        {"F": [[0, 0, 0.46]], "H": [[0, 0, -0.46]]},
        {"active_space": {"select": [4, 5, 6], "optimize": False}},
        3.3,
    ),
    "H2": ({"H": [[0, 0, 0.45], [0, 0, -0.45]]}, {}, 3.3),  # nothing degenerate
}
NAMES = ["Be", "Be", "LiH", "C2H2", "HF", "HF", "H2"]


@dataclass
class Comparison:
    """The largest errors of one aggregate, in hartree."""

    error: float  # of its roots in their order, against `direct`
    turned: float  # the change of its roots, site energies and couplings when it is turned as a whole
    character: float  # the largest such change in the weight of a root's character
    warned: bool  # whether it says that states are missing or doubtful


def random_aggregate(seed):
    """A deck of two or three molecules. Half of them are alike and on a ring, with its symmetry."""
    random = np.random.default_rng(seed)
    count = random.choice([2, 3, 3])
    symmetric = random.random() < 0.5
    names = [str(random.choice(NAMES))] * count if symmetric else [str(random.choice(NAMES)) for _ in range(count)]
    contact = max(MOLECULES[name][2] for name in names) * random.uniform(1.0, 1.25)
    tilt = [Rotation.identity(), Rotation.from_euler("y", 90, degrees=True), Rotation.random(random_state=random)]
    tilts = [tilt[random.integers(3)]] * count if symmetric else Rotation.random(count, random_state=random)
    spacings = np.ones(count) if symmetric else random.uniform(0.9, 1.1, count)
    for radius in np.arange(1.5, 12, 0.05):
        places = [
            Rotation.from_euler("z", 2 * np.pi * k / count).apply(
                tilts[k].apply(np.vstack(list(MOLECULES[name][0].values()))) + [radius * spacings[k], 0, 0]
            )
            for k, name in enumerate(names)
        ]
        if min(cdist(places[k - 1], places[k]).min() for k in range(count)) > contact:
            break
    fragments = []
    for name, positions in zip(names, places):
        atoms, keys, _ = MOLECULES[name]
        symbols = [symbol for symbol, rows in atoms.items() for _ in rows]
        fragments.append({"geometry": _geometry(symbols, positions)} | keys)
    deck = {"basis": "sto-3g", "integrals": "pyscf", "dynamic_correlation": False, "fragments": fragments}
    multiplicity = int(random.choice([1, 1, 2, 3, 3, 5 if count == 2 else 2]))  # `direct` is slow on three quintets
    if multiplicity == 2:
        fragments[0] |= {"charge": int(random.choice([1, -1]))}
    return deck | {"xr": {"multiplicity": multiplicity, "roots": int(random.integers(2, 7))}}


def _geometry(symbols, positions):
    return "; ".join(f"{symbol} {x:.8f} {y:.8f} {z:.8f}" for symbol, (x, y, z) in zip(symbols, positions))


def turned(deck, seed):
    """The same aggregate, turned as a whole."""
    rotation = Rotation.random(random_state=seed)
    fragments = []
    for fragment in deck["fragments"]:
        symbols, *columns = zip(*(line.split() for line in fragment["geometry"].split(";")))
        fragments.append(fragment | {"geometry": _geometry(symbols, rotation.apply(np.array(columns, float).T))})
    return deck | {"fragments": fragments}


def compared(deck, seed):
    """`excitons` against `direct`, and against itself on the aggregate turned by a rotation from this seed."""
    results = [
        xrsolve.run(variant | {"many_body": {"method": "excitons"}}, threads=1)
        for variant in (deck, turned(deck, seed))
    ]
    looser = {"solver": {"filter": 1e-7}} if len(deck["fragments"]) > 2 else {}  # pairs leave out far more than that
    roots = {"xr": deck["xr"] | {"roots": len(results[0].energies)}, "many_body": {"method": "direct"}}
    exact = xrsolve.run(deck | looser | roots, threads=1).energies
    numbers, characters = zip(*((_quoted_numbers(result), _characters(result)) for result in results))
    return Comparison(
        float(np.abs(np.subtract(results[0].energies, exact)).max()),
        float(np.abs(np.subtract(*numbers)).max()),
        float(np.abs(np.subtract(*characters)).max()),
        any("leave out" in warning or "an intruder" in warning for warning in results[0].warnings),
    )


def _quoted_numbers(result):
    """The energies that a result reports: of its roots, sites and pairs, and the sizes of its couplings."""
    report = result.many_body
    sites = [energy for row in report["site_energies"].values() for energy in row if energy is not None]
    pairs = [abs(x) for pair in report["pairs"] for key in ("couplings", "energies") for x in pair[key].values()]
    return [*result.energies, *sites, *pairs]


def _characters(result):
    """The weights of each character, as [root, character]."""
    return np.array([list(root.character.values()) for root in result.roots])
