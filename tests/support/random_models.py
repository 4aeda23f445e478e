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
SIZES = [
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
    """The deck and its exact energies. The integrals are written to `path`."""
    random = np.random.default_rng([seed, 1])
    while True:
        sizes = SIZES[random.integers(len(SIZES))]
        electrons = [int(np.clip(size + random.choice([0, 0, 0, 1, -1, -1, -2]), 0, 2 * size)) for size in sizes]
        xr, unpaired = {"roots": int(random.choice([1, 1, 1, 1, 2, 3, 4, 6]))}, sum(n % 2 for n in electrons)
        if random.random() < 0.4:
            unpaired = sum(electrons) % 2 + 2 * int(random.choice([0, 0, 1, 1, 2]))
            xr["multiplicity"] = unpaired + 1
        total, count = ((sum(electrons) + unpaired) // 2, (sum(electrons) - unpaired) // 2), sum(sizes)
        if total[1] >= 0 and 4 * xr["roots"] + 10 < comb(count, total[0]) * comb(count, total[1]) <= MOST_DETERMINANTS:
            break
    one_body, two_body = _integrals(random, sizes)
    fcidump.from_integrals(path, one_body, two_body, count, total)
    ends = np.cumsum([0, *sizes])
    fragments = [{"orbitals": f"{a + 1}-{b}", "electrons": n} for a, b, n in zip(ends, ends[1:], electrons)]
    exact = dense_roots(one_body, two_body, total, xr["roots"], [xr["multiplicity"]] if "multiplicity" in xr else [])
    return {"fcidump": str(path), "fragments": fragments, "xr": xr}, exact


def _integrals(random, sizes):
    """In units of the hopping within a fragment, times a hartree or the 0.1 Eh of a pi bond."""
    starts, count = np.cumsum([0, *sizes]), sum(sizes)
    sites = [range(a, b) for a, b in zip(starts, starts[1:])]
    across, hopping = random.choice([0.02, 0.1, 0.3, 0.5, 1.0, 1.0]), np.zeros((count, count))
    closed, joint = random.random() < 0.3, random.choice(["ladder", "ladder", "chain", "ring", "triangles"])
    for chain in sites:
        hopping[chain[:-1], chain[1:]] = 1.0
        hopping[chain[0], chain[-1]] += closed and len(chain) > 2
    pairs = list(combinations(sites, 2)) if joint == "triangles" else list(zip(sites, sites[1:]))
    for first, second in pairs:
        rungs = [(first[-1], second[0])] if joint in ("chain", "ring") else list(zip(first, second))
        for i, j in rungs + list(zip(first[1:], second)) * (joint == "triangles"):
            hopping[i, j] = across
    hopping[0, -1] += across * (joint == "ring")
    disorder = random.choice([0, 0, 0.01, 0.2])
    hopping = (hopping + hopping.T) * random.choice([-1, -1, -1, 1])
    bias = np.repeat(random.choice([0, 0, 0.5, 1.5], len(sizes)), sizes) + disorder * random.normal(size=count)
    onsite, kind = random.choice([1, 2, 4, 4, 8, 12]), random.choice(["hubbard", "extended", "ppp"])
    places = np.array([(k, 1.5 * m) for m, size in enumerate(sizes) for k in range(size)])
    repulsion = {
        "hubbard": onsite * np.eye(count),
        "extended": onsite * (np.eye(count) + random.choice([0.25, 0.5]) * (hopping != 0)),
        "ppp": onsite / np.sqrt(1 + 1.2 * np.sum((places[:, None] - places) ** 2, axis=2)),
    }[kind]
    if kind == "ppp":  # each site has a nucleus
        bias -= repulsion.sum(axis=1) - onsite
    unit, scale = np.eye(count), random.choice([1.0, 0.1])
    return scale * (hopping + np.diag(bias)), scale * np.einsum("pr,pq,rs->pqrs", repulsion, unit, unit)
