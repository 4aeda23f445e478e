"""The elements of an exciton Hamiltonian that people quote: site energies, and the couplings of each distinct pair."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from xrsolve.calculation.methods.excitons.congruent import Distinct
from xrsolve.calculation.plan import Plan
from xrsolve.deck.geometry import BOHR
from xrsolve.excitons.aggregate import Aggregate
from xrsolve.excitons.basis import ANION, CATION, SINGLET, TRIPLET, Basis, Excitation, Manifold, Product


def site_energies(aggregate: Aggregate, manifolds: Sequence[Manifold]) -> dict[str, list[float | None]]:
    """By the name of a state, its energy on each molecule in the field of all others."""
    energies: dict[str, list[float | None]] = {}
    for basis, matrix in _by_kind(aggregate, manifolds).values():
        for (one, *other), energy in zip(basis.products, matrix.diagonal().tolist()):
            if not other:
                energies.setdefault(_name(one), [None] * len(basis.counts))[one.molecule] = energy
    return energies


def pair_report(
    plan: Plan, aggregate: Aggregate, manifolds: Sequence[Manifold], pairs: Sequence[Distinct]
) -> list[dict[str, Any]]:
    """By distance. The elements are those of the first of each set of congruent pairs."""
    blocks, entries = _by_kind(aggregate, manifolds), []
    for distinct in pairs:
        (m, n), couplings = distinct.group, {}
        for kind, (basis, matrix) in blocks.items():
            ones, others = ([Excitation(k, kind, j) for j in range(basis.counts[k][kind])] for k in (m, n))
            for one, other in product(ones, others):
                if (one,) in basis.numbers and (other,) in basis.numbers:
                    name = _name(one) if one.state == other.state else f"{_name(one)}-{_name(other)}"
                    couplings[name] = float(matrix[basis.numbers[one,], basis.numbers[other,]])
        entry: dict[str, Any] = {"fragments": [m, n], "count": len(distinct.groups), "distance": None, "contact": None}
        first, second = plan.sites[m].positions * BOHR, plan.sites[n].positions * BOHR
        if len(first):
            entry["distance"] = float(np.linalg.norm(first.mean(axis=0) - second.mean(axis=0)))
            entry["contact"] = float(cdist(first, second).min())
        fission = _fission(*blocks[SINGLET], m, n) if SINGLET in blocks else {"energies": {}}
        entries.append(entry | {"energies": fission.pop("energies"), "couplings": couplings | fission})
    return sorted(entries, key=lambda entry: (round(entry["distance"] or 0.0, 4), entry["fragments"]))


def _by_kind(aggregate: Aggregate, manifolds: Sequence[Manifold]) -> dict[str, tuple[Basis, csr_array]]:
    """For each kind of lone excitation, the first manifold that has it."""
    first = {manifold.lone: manifold for manifold in reversed(manifolds)}
    return {kind: aggregate.block(first[kind]) for kind in (SINGLET, TRIPLET, CATION, ANION) if kind in first}


def _name(one: Excitation) -> str:
    if one.kind in (SINGLET, TRIPLET):
        return one.label[1]
    return ("hole" if one.kind == CATION else "electron") + (f" D{one.state}" if one.state else "")


def _fission(basis: Basis, matrix: csr_array, m: int, n: int) -> dict[str, Any]:
    """The pair's lowest singlet energies of charge transfer and two triplets, and the largest couplings to those."""
    wanted: dict[str, list[Product]] = {
        "S1": [(Excitation(k, SINGLET, 0),) for k in (m, n)],
        "CT": [(Excitation(a, CATION, 0), Excitation(b, ANION, 0)) for a, b in ((m, n), (n, m))],
        "TT": [(Excitation(m, TRIPLET, 0), Excitation(n, TRIPLET, 0))],
    }
    places = {name: [basis.numbers[p] for p in products if p in basis.numbers] for name, products in wanted.items()}
    found: dict[str, Any] = {
        "energies": {name: float(min(matrix[k, k] for k in places[name])) for name in ("CT", "TT") if places[name]}
    }
    for one, other in (("S1", "CT"), ("CT", "TT"), ("S1", "TT")):
        if places[one] and places[other]:
            found[f"{one}-{other}"] = float(max(abs(matrix[j, k]) for j, k in product(places[one], places[other])))
    return found
