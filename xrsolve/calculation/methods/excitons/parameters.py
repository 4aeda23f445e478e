"""The elements of an exciton Hamiltonian that people quote: site energies, and the couplings of each distinct pair.

The states of a degenerate level can be mixed at will. So where a block of the Hamiltonian involves one, what is quoted
are the block's singular values or eigenvalues, which no such mixing changes.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from xrsolve.calculation.methods.excitons.congruent import Distinct, centres_of
from xrsolve.calculation.methods.excitons.layout import Layout
from xrsolve.calculation.plan import Plan
from xrsolve.deck.geometry import BOHR
from xrsolve.excitons.aggregate import Aggregate
from xrsolve.excitons.basis import ANION, CATION, SINGLET, TRIPLET, Basis, ExcitonProduct, LocalExcitation, Manifold
from xrsolve.excitons.lattice import cell_indices, wide_columns
from xrsolve.numerics.arrays import Array
from xrsolve.results.sections import PairParameters


def site_energies(aggregate: Aggregate, manifolds: Sequence[Manifold]) -> dict[str, list[float | None]]:
    """The site energies by state: its excitation energy on each molecule, in the field of all others, in hartree."""
    energies: dict[str, list[float | None]] = {}
    for basis, matrix in _by_kind(aggregate, manifolds).values():
        for excitations, energy in zip(basis.products, matrix.diagonal().tolist()):
            if len(excitations) == 1:
                by_molecule = energies.setdefault(excitations[0].name, [None] * len(basis.levels))
                by_molecule[excitations[0].molecule] = energy
    return energies


def innermost(groups: Sequence[tuple[int, ...]], centres: Array) -> tuple[int, ...]:
    """The group of molecules that is nearest to the aggregate's centre, and so most like one in the bulk."""
    distances = np.linalg.norm(centres[np.array(groups)].mean(axis=1) - centres.mean(axis=0), axis=1)
    return min(zip(distances.round(4), groups))[1]


def pair_report(
    plan: Plan, layout: Layout, aggregate: Aggregate, manifolds: Sequence[Manifold], pairs: Sequence[Distinct]
) -> list[PairParameters]:
    """One entry for each set of congruent pairs, by distance, with the elements of its innermost pair."""
    blocks = _by_kind(aggregate, manifolds)
    entries, centres = [], centres_of(layout.sites)
    for distinct in pairs:
        group = min(distinct.groups) if layout.vectors is not None else innermost(distinct.groups, centres)
        ((m, n),) = layout.in_model([group])
        couplings: dict[str, float] = {}
        for kind, (basis, matrix) in blocks.items():
            couplings |= _transfer(basis, matrix, *(aggregate.level_sets(basis, k, kind) for k in (m, n)))
        energies, fission = _fission(aggregate, *blocks[SINGLET], m, n) if SINGLET in blocks else ({}, {})
        first, second = (layout.sites[k].positions * BOHR for k in group)
        cell, in_cell = divmod(n, len(plan.sites))
        entries.append(
            PairParameters(
                fragments=[m, in_cell],
                cell=None if layout.vectors is None else cell_indices(cell).tolist(),
                count=len(distinct.groups),
                distance=float(np.linalg.norm(first.mean(axis=0) - second.mean(axis=0))) if plan.has_atoms else None,
                contact=float(cdist(first, second).min()) if plan.has_atoms else None,
                energies=energies,
                couplings=couplings | fission,
            )
        )
    return sorted(entries, key=lambda entry: (round(entry.distance or 0.0, 4), entry.fragments))


def manifolds_by_kind(manifolds: Sequence[Manifold]) -> dict[str, Manifold]:
    """For each kind of lone excitation, the first manifold that has it."""
    first = {manifold.lone: manifold for manifold in reversed(manifolds)}
    return {kind: first[kind] for kind in (SINGLET, TRIPLET, CATION, ANION) if kind in first}


def _by_kind(aggregate: Aggregate, manifolds: Sequence[Manifold]) -> dict[str, tuple[Basis, csr_array]]:
    """For each kind of lone excitation, the basis and the lattice matrix of the first manifold that has it."""
    return {kind: aggregate.on_lattice(manifold) for kind, manifold in manifolds_by_kind(manifolds).items()}


def _elements(basis: Basis, matrix: csr_array, bras: Sequence[ExcitonProduct], kets: Sequence[ExcitonProduct]) -> Array:
    """The dense block <bra| H |ket> of a manifold's matrix."""
    (rows, _, bra_cells), (columns, _, ket_cells) = basis.places(bras), basis.places(kets)
    columns = wide_columns(columns, ket_cells - bra_cells[:, None], len(basis))
    return np.reshape(matrix[rows.repeat(len(kets)), columns.ravel()], columns.shape)


def _transfer(
    basis: Basis, matrix: csr_array, first: Sequence[list[LocalExcitation]], second: Sequence[list[LocalExcitation]]
) -> dict[str, float]:
    """The couplings, by name, between the levels of the `first` molecule and those of the `second`.

    Between degenerate levels, the states are matched in pairs that couple to each other alone, the strongest first.
    """
    couplings = {}
    for bra_level, ket_level in product(first, second):
        block = _elements(basis, matrix, [(bra,) for bra in bra_level], [(ket,) for ket in ket_level])
        if block.size > 1:
            singular_values = np.linalg.svd(block, compute_uv=False)
            block = np.zeros(block.shape)
            np.fill_diagonal(block, singular_values)
        for (bra, ket), coupling in zip(product(bra_level, ket_level), block.ravel().tolist()):
            couplings[bra.name if bra.state == ket.state else f"{bra.name}-{ket.name}"] = coupling
    return couplings


def _fission(
    aggregate: Aggregate, basis: Basis, matrix: csr_array, m: int, n: int
) -> tuple[dict[str, float], dict[str, float]]:
    """A pair's lowest singlet energies of charge transfer and of two triplets, and the largest couplings to those."""
    placements = {
        "S1": [[(m, SINGLET)], [(n, SINGLET)]],
        "CT": [[(m, CATION), (n, ANION)], [(n, CATION), (m, ANION)]],
        "TT": [[(m, TRIPLET), (n, TRIPLET)]],
    }
    levels: dict[str, list[list[ExcitonProduct]]] = {
        name: [] for name in placements
    }  # each a set of degenerate products
    for name, options in placements.items():
        for places in options:
            lowest = [aggregate.lowest_level(molecule, kind) for molecule, kind in places]
            if products := [
                excitations for excitations in product(*lowest) if name == "S1" or excitations in basis.numbers
            ]:
                levels[name].append(products)
    energies = {
        name: min(float(np.linalg.eigvalsh(_elements(basis, matrix, level, level))[0]) for level in levels[name])
        for name in ("CT", "TT")
        if levels[name]
    }
    couplings = {
        f"{initial}-{final}": max(
            float(np.linalg.norm(_elements(basis, matrix, bras, kets), 2))
            for bras, kets in product(levels[initial], levels[final])
        )
        for initial, final in (("S1", "CT"), ("CT", "TT"), ("S1", "TT"))
        if levels[initial] and levels[final]
    }
    return energies, couplings
