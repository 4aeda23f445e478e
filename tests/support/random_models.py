"""Seeded Hubbard and PPP models of two to four fragments, and their energies by dense diagonalization.

They are doped and frustrated, the hopping between fragments runs from weak to as strong as that within them, and half
have a symmetry that an FCIDUMP file does not declare.
"""

from itertools import combinations
from math import comb

import numpy as np
from pyscf.tools import fcidump
from random_systems import dense_roots

MOST_DETERMINANTS = 2000
SIZES = [  # of the fragments, in sites
    (3, 3),
    (3, 3),
    (3, 3),
    (2, 4),
    (4, 4),
    (3, 4),
    (2, 3),
    (2, 2, 2),
    (2, 3, 2),
    (3, 3, 2),
    (2, 2, 2, 2),
    (1, 2, 1, 2),
]


def random_model(seed, path):
    """A random model's deck and its exact energies. The integrals are written to the FCIDUMP file `path`.

    Seeds stand for regression cases, so the order in which random numbers are drawn must not change.
    """
    random = np.random.default_rng([seed, 1])
    while True:
        sizes = SIZES[random.integers(len(SIZES))]
        electrons = [int(np.clip(size + random.choice([0, 0, 0, 1, -1, -1, -2]), 0, 2 * size)) for size in sizes]
        xr = {"roots": int(random.choice([1, 1, 1, 1, 2, 3, 4, 6]))}
        unpaired = sum(count % 2 for count in electrons)
        if random.random() < 0.4:
            unpaired = sum(electrons) % 2 + 2 * int(random.choice([0, 0, 1, 1, 2]))
            xr["multiplicity"] = unpaired + 1
        alpha, beta = (sum(electrons) + unpaired) // 2, (sum(electrons) - unpaired) // 2
        sites = sum(sizes)
        if beta >= 0 and 4 * xr["roots"] + 10 < comb(sites, alpha) * comb(sites, beta) <= MOST_DETERMINANTS:
            break
    one_body, two_body = _integrals(random, sizes)
    fcidump.from_integrals(path, one_body, two_body, sites, (alpha, beta))
    ends = np.cumsum([0, *sizes])
    fragments = [{"orbitals": f"{a + 1}-{b}", "electrons": n} for a, b, n in zip(ends, ends[1:], electrons)]
    multiplicities = [xr["multiplicity"]] if "multiplicity" in xr else []
    exact = dense_roots(one_body, two_body, (alpha, beta), xr["roots"], multiplicities)
    return {"fcidump": str(path), "fragments": fragments, "xr": xr}, exact


def _integrals(random, sizes):
    """h[p, q] and g[p, q, r, s] over the sites. The hopping within a fragment is 1 Eh, or the 0.1 Eh of a pi bond."""
    count = sum(sizes)
    unit = np.eye(count)
    bonds = _bonds(random, sizes)
    disorder = random.choice([0, 0, 0.01, 0.2])
    hopping = (bonds + bonds.T) * random.choice([-1, -1, -1, 1])
    bias = np.repeat(random.choice([0, 0, 0.5, 1.5], len(sizes)), sizes) + disorder * random.normal(size=count)
    onsite = random.choice([1, 2, 4, 4, 8, 12])
    kind = random.choice(["hubbard", "extended", "ppp"])
    places = np.array([(k, 1.5 * m) for m, size in enumerate(sizes) for k in range(size)])
    repulsion = {
        "hubbard": onsite * unit,
        "extended": onsite * (unit + random.choice([0.25, 0.5]) * (hopping != 0)),
        "ppp": onsite / np.sqrt(1 + 1.2 * np.sum((places[:, None] - places) ** 2, axis=2)),
    }[kind]
    if kind == "ppp":  # each site has a nucleus
        bias -= repulsion.sum(axis=1) - onsite
    scale = random.choice([1.0, 0.1])
    return scale * (hopping + np.diag(bias)), scale * np.einsum("pr,pq,rs->pqrs", repulsion, unit, unit)


def _bonds(random, sizes):
    """The upper triangle of the hopping: chains or rings, joined at their ends, as a ladder, or in triangles."""
    starts = np.cumsum([0, *sizes])
    chains = [range(a, b) for a, b in zip(starts, starts[1:])]
    across = random.choice([0.02, 0.1, 0.3, 0.5, 1.0, 1.0])
    closed = random.random() < 0.3
    joint = random.choice(["ladder", "ladder", "chain", "ring", "triangles"])

    bonds = np.zeros((sum(sizes),) * 2)
    for chain in chains:
        bonds[chain[:-1], chain[1:]] = 1.0
        if closed and len(chain) > 2:
            bonds[chain[0], chain[-1]] = 1.0
    for first, second in combinations(chains, 2) if joint == "triangles" else zip(chains, chains[1:]):
        rungs = [(first[-1], second[0])] if joint in ("chain", "ring") else list(zip(first, second))
        if joint == "triangles":
            rungs += zip(first[1:], second)
        for i, j in rungs:
            bonds[i, j] = across
    if joint == "ring":
        bonds[0, -1] += across
    return bonds
