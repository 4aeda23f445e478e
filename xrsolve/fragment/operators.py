"""Families of operators on one fragment, and how they act on states.

An operator is a plain tensor product of an alpha and a beta part. Signs from passing other fragments' electrons
belong to the terms of the Hamiltonian (see `xr.terms`). Work is done in the precision of the states.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import comb

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import Irreps, Sector, layout_of, product_irreps, sector_size, string_irreps, turned
from xrsolve.fragment.routes import Rank, Route, routes
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array

BATCH_ELEMENTS = 2**21  # of the images that exist at a time
ALONE = np.zeros(1, np.int64)  # the irreps of an axis of length 1


class Operator(ABC):
    """Operators told apart by a label, that all change the sector by `shift`. irreps[label] is each one's irrep.

    Label k of this family is the transpose of label adjoint_labels[k] of `adjoint`, and becomes label
    mirror_labels[k] of `mirror` when alpha and beta are exchanged.
    """

    irreps: Array
    degree: int  # the most creators and annihilators in one string
    shift: Sector
    spins: tuple  # what it does to alpha and to beta; only for telling it from its mirror
    adjoint: Operator
    mirror: Operator
    adjoint_labels: Array
    mirror_labels: Array

    @property
    def size(self) -> int:
        return len(self.irreps)

    def target(self, sector: Sector) -> Sector:
        return sector[0] + self.shift[0], sector[1] + self.shift[1]

    def acts_on(self, sector: Sector) -> bool:
        """False where the sector has too few electrons of a spin for it to remove."""
        return True

    @abstractmethod
    def matrices(self, bra: States, ket: States) -> Blocks:
        """[i, label, j] = <bra_i| operator_label |ket_j>"""

    @abstractmethod
    def applied(self, weights: Blocks, ket: States) -> States:
        """|result_i> = sum weights[i, label, j] operator_label |ket_j>"""

    @abstractmethod
    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        """The cost of either in floating-point operations, if there were no symmetry."""


class Ladder(Operator):
    """All of C_P C_Q^+ (alpha) times C_R C_S^+ (beta) of given ranks, labelled [P, Q, R, S]. Made by `ladder`."""

    def __init__(self, orbitals: Irreps, ranks: tuple[Rank, Rank]) -> None:
        self.orbitals, self.ranks, self.spins = orbitals, ranks, ranks
        self.label_shape = tuple(comb(len(orbitals), count) for rank in ranks for count in rank)
        self.shift = (ranks[0][0] - ranks[0][1], ranks[1][0] - ranks[1][1])
        self.degree = sum(ranks[0]) + sum(ranks[1])
        self._routes = routes(orbitals, ranks)

    @cached_property
    def irreps(self) -> Array:  # type: ignore[override]
        return product_irreps(*(string_irreps(self.orbitals, count) for rank in self.ranks for count in rank))

    @property
    def adjoint(self) -> Ladder:  # type: ignore[override]
        return ladder(self.orbitals, self.ranks[0][::-1], self.ranks[1][::-1])

    @property
    def mirror(self) -> Ladder:  # type: ignore[override]
        return ladder(self.orbitals, self.ranks[1], self.ranks[0])

    @cached_property
    def adjoint_labels(self) -> Array:  # type: ignore[override]
        return np.arange(self.size).reshape(self.adjoint.label_shape).transpose(1, 0, 3, 2).ravel()

    @cached_property
    def mirror_labels(self) -> Array:  # type: ignore[override]
        return np.arange(self.size).reshape(self.mirror.label_shape).transpose(2, 3, 0, 1).ravel()

    def acts_on(self, sector: Sector) -> bool:
        return sector[0] >= self.ranks[0][1] and sector[1] >= self.ranks[1][1]

    def route(self, sector: Sector, bras: int, kets: int) -> Route:
        if len(self._routes) == 1:
            return self._routes[0]
        return min(self._routes, key=lambda own: own.cost(sector, bras, kets) or np.inf)

    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        return self.route(sector, bras, kets).cost(sector, bras, kets)

    def matrices(self, bra: States, ket: States) -> Blocks:
        blocks, route = Blocks.zeros((bra.irreps, self.irreps, ket.irreps)), self.route(ket.sector, len(bra), len(ket))
        tensor = np.zeros(len(blocks.data), ket.rows.dtype)
        bra, ket = (bra.mirrored(), ket.mirrored()) if route.flipped else (bra, ket)
        route.run(True, tensor, bra, bra.irreps, ket, ket.irreps, ALONE)
        route.from_kernel(tensor, blocks)
        return blocks

    def applied(self, weights: Blocks, ket: States) -> States:
        layout, dtype = layout_of(self.orbitals, self.target(ket.sector)), ket.rows.dtype.type
        route = self.route(ket.sector, len(weights.axes[0]), len(ket))
        layout, ket = (layout.mirror, ket.mirrored()) if route.flipped else (layout, ket)
        result = States.zeros(layout, weights.axes[0], dtype)
        route.run(False, route.to_kernel(weights, dtype), result, result.irreps, ket, ket.irreps, ALONE)
        return result.mirrored() if route.flipped else result


@cache
def ladder(orbitals: Irreps, alpha: Rank, beta: Rank) -> Ladder:
    """The one Ladder of these ranks, so that it can serve as a key."""
    return Ladder(orbitals, (alpha, beta))


@dataclass(frozen=True, eq=False)
class Part:
    """operator_label = sum over k of tensor[k, label] * (operator k of `family`)."""

    family: Ladder
    tensor: Array
    forms: dict[tuple, Array] = field(default_factory=dict)  # of the tensor, as the kernel takes it


@dataclass(frozen=True)
class Contracted(Operator):
    """Strings of three or four operators with the integrals summed in, so that no density of that rank is formed.

    Adjoints and mirrors share the `parts`, and none refers back. A `spin_free` or `symmetric` one is its own.
    """

    parts: tuple[Part, ...]
    labels: Irreps
    spin_free: bool = False
    symmetric: bool = False
    transposed: bool = False
    mirrored: bool = False
    _families: tuple[Ladder, ...] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        families = tuple(part.family.adjoint if self.transposed else part.family for part in self.parts)
        shift, same = turned(families[0].shift, self.mirrored), np.arange(len(self.labels))
        derived = {
            "_families": families,
            "shift": shift,
            "spins": (abs(shift[0]), abs(shift[1])),
            "adjoint_labels": same,
            "mirror_labels": same,
        }
        vars(self).update(derived, irreps=np.array(self.labels), degree=max(own.degree for own in families))

    @property
    def adjoint(self) -> Contracted:  # type: ignore[override]
        return self if self.symmetric else self._adjoint

    @property
    def mirror(self) -> Contracted:  # type: ignore[override]
        return self if self.spin_free else self._mirror

    @cached_property
    def _adjoint(self) -> Contracted:
        return replace(self, transposed=not self.transposed)

    @cached_property
    def _mirror(self) -> Contracted:
        return replace(self, mirrored=not self.mirrored)

    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        return min(self._costs(sector, bras, kets))

    def matrices(self, bra: States, ket: States) -> Blocks:
        """Acts on whichever side is cheaper."""
        on_bras = np.argmin(self._costs(ket.sector, len(bra), len(ket)))
        operator, left, right = (self.adjoint, ket, bra) if on_bras else (self, bra, ket)
        parts = [left.overlaps(operator.images(right[own])) for own in self._batches(left, len(right))]
        dense = np.hstack(parts).reshape(len(left), len(right), self.size)
        return Blocks.of(dense.transpose((1, 2, 0) if on_bras else (0, 2, 1)), (bra.irreps, self.irreps, ket.irreps))

    def applied(self, weights: Blocks, ket: States) -> States:
        """Mixes the states before the operators act, or after, whichever is cheaper."""
        dense, dtype = weights.dense, ket.rows.dtype.type
        result = States.zeros(layout_of(ket.layout.orbitals, self.target(ket.sector)), weights.axes[0], dtype)
        needed = np.flatnonzero(dense.any(axis=(1, 2)))
        if np.argmin(self._costs(ket.sector, len(needed), len(ket))):
            for own in (needed[batch] for batch in self._batches(ket, len(needed))):
                mixed = States.zeros(ket.layout, product_irreps(result.irreps[own], self.irreps), dtype)
                mixed.add(dense[own].reshape(-1, len(ket)), ket)
                result.rows[own] = self._acted(mixed, result.irreps[own], summing=True).rows
        else:
            for batch in self._batches(result, len(ket)):
                result.add(dense[:, :, batch].transpose(0, 2, 1).reshape(len(result), -1), self.images(ket[batch]))
        return result

    def summands(self) -> Iterator[tuple[Ladder, Array]]:
        """Each family of strings, and its tensor[string, label], as they are after any transposing and mirroring."""
        for part, family in zip(self.parts, self._families):
            tensor = part.tensor[family.adjoint_labels] if self.transposed else part.tensor
            yield (family.mirror, tensor[family.mirror.mirror_labels]) if self.mirrored else (family, tensor)

    def images(self, ket: States) -> States:
        """operator_label |ket_j>, by j and then by label."""
        return self._acted(ket, ket.irreps, summing=False)

    def _acted(self, ket: States, batch: Array, summing: bool) -> States:
        """The images or, if `summing`, the sums over the label of operator_label |ket_(j, label)>."""
        u, v = (ALONE, self.irreps) if summing else (self.irreps, ALONE)
        layout, dtype = layout_of(ket.layout.orbitals, self.target(ket.sector)), ket.rows.dtype.type
        result = States.zeros(layout, product_irreps(batch, u), dtype)
        other_way: tuple[States, States] | None = None
        for part, family in zip(self.parts, self._families):
            route = family.route(turned(ket.sector, self.mirrored), len(u), len(v))
            if (key := (route, self.transposed, summing and self.size > 1, dtype)) not in part.forms:
                tensor = part.tensor[family.adjoint_labels] if self.transposed else part.tensor
                weights = Blocks.of(tensor[None] if summing else tensor.T[:, :, None], (u, family.irreps, v))
                part.forms[key] = route.to_kernel(weights, dtype)
            states = result, ket
            if route.flipped != self.mirrored:
                states = other_way = other_way or (States.zeros(layout.mirror, result.irreps, dtype), ket.mirrored())
            route.run(False, part.forms[key], states[0], u, states[1], v, batch)
        if other_way:
            result.add_mirrored(other_way[0])
        return result

    def _costs(self, sector: Sector, bras: int, kets: int) -> tuple[float, float]:
        """Of letting the strings act once for each ket, and once for each bra."""
        on_kets, on_bras = _acting_costs(self._families, turned(sector, self.mirrored), self.size)
        count, mixing = len(self._families[0].orbitals), 2.0 * self.size * bras * kets
        return (
            kets * on_kets + mixing * sector_size(count, self.target(sector)),
            bras * on_bras + mixing * sector_size(count, sector),
        )

    def _batches(self, images: States, count: int) -> list[slice]:
        step = max(1, BATCH_ELEMENTS // (self.size * images.layout.width))
        return [slice(begin, begin + step) for begin in range(0, count, step)]


@cache
def _acting_costs(families: tuple[Ladder, ...], sector: Sector, labels: int) -> tuple[float, float]:
    """Of making a state for each label from one, and one state from as many."""
    return sum(own.flops(sector, labels, 1) for own in families), sum(own.flops(sector, 1, labels) for own in families)
