"""Families of operators on one fragment, and how they act on its states.

A `Ladder` is the family of all products of so many creators and annihilators, such as all c_p a_q of alpha electrons.
A `Contracted` family has integrals summed into such products, which leaves few labels or just one.

Each operator is a plain tensor product of an alpha and a beta part. Signs from passing other fragments' electrons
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
from xrsolve.fragment.determinants import (
    Irreps,
    Sector,
    layout_of,
    mirrored_if,
    product_irreps,
    sector_size,
    string_irreps,
)
from xrsolve.fragment.routes import Rank, Route, routes
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array

# CI coefficients in the vectors operator_label |ket_j> that exist at one time (16 MB). More cost memory, and fewer
# make the matrix products thin.
BATCH_ELEMENTS = 2**21
ALONE = np.zeros(1, np.int64)  # the irreps along an axis that is not needed: one entry, totally symmetric


class Operator(ABC):
    """A family of operators, told apart by a label, that all change a sector by the same `shift`.

    Operator k of this family is the transpose of operator adjoint_labels[k] of the family `adjoint`. It becomes
    operator mirror_labels[k] of the family `mirror` when alpha and beta are exchanged.
    """

    irreps: Array  # [label]
    degree: int  # the most creators and annihilators in one product
    shift: Sector  # the alpha and beta electrons that it adds
    spins: tuple  # what it does to alpha and to beta; only for telling a family from its mirror
    adjoint: Operator
    mirror: Operator
    adjoint_labels: Array
    mirror_labels: Array

    @property
    def size(self) -> int:
        """The number of labels."""
        return len(self.irreps)

    def target(self, sector: Sector) -> Sector:
        """The sector to which the operators take the states of `sector`."""
        return sector[0] + self.shift[0], sector[1] + self.shift[1]

    def acts_on(self, sector: Sector) -> bool:
        """Whether the operators can act. False is certain: the sector lacks the electrons that they remove."""
        return True

    @abstractmethod
    def matrices(self, bra: States, ket: States) -> Blocks:
        """The matrices [i, label, j] = <bra_i| operator_label |ket_j>."""

    @abstractmethod
    def applied(self, weights: Blocks, ket: States) -> States:
        """The states |result_i> = sum over label and j of weights[i, label, j] operator_label |ket_j>."""

    @abstractmethod
    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        """The floating-point operations of `matrices` or `applied` for kets in `sector`, without symmetry."""


class Ladder(Operator):
    """The family of all C_P C_Q^+ (alpha) times C_R C_S^+ (beta), labelled [P, Q, R, S]. Get it from `ladder`.

    `ranks` holds the numbers of (creators, annihilators) for alpha and for beta. The ranks ((1, 1), (0, 0)), for
    example, give c_p a_q of alpha electrons, with the label p * orbitals + q. See `strings.py` for C_P.
    """

    def __init__(self, orbitals: Irreps, ranks: tuple[Rank, Rank]) -> None:
        self.orbitals = orbitals
        self.ranks = self.spins = ranks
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
        """The cheapest way to run the kernel (see `routes.py`) between so many bras and so many kets of `sector`.

        A cost of 0 means that the route's intermediate sector does not exist, so that route is the last choice.
        """
        if len(self._routes) == 1:
            return self._routes[0]
        return min(self._routes, key=lambda route: route.cost(sector, bras, kets) or np.inf)

    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        return self.route(sector, bras, kets).cost(sector, bras, kets)

    def matrices(self, bra: States, ket: States) -> Blocks:
        route = self.route(ket.sector, len(bra), len(ket))
        blocks = Blocks.zeros((bra.irreps, self.irreps, ket.irreps))
        tensor = np.zeros(len(blocks.data), ket.rows.dtype)
        if route.flipped:
            bra, ket = bra.mirrored(), ket.mirrored()
        route.run(True, tensor, bra, bra.irreps, ket, ket.irreps, ALONE)
        route.from_kernel(tensor, blocks)
        return blocks

    def applied(self, weights: Blocks, ket: States) -> States:
        dtype = ket.rows.dtype.type
        layout = layout_of(self.orbitals, self.target(ket.sector))
        route = self.route(ket.sector, len(weights.axes[0]), len(ket))
        if route.flipped:
            layout, ket = layout.mirror, ket.mirrored()
        result = States.zeros(layout, weights.axes[0], dtype)
        route.run(False, route.to_kernel(weights, dtype), result, result.irreps, ket, ket.irreps, ALONE)
        return result.mirrored() if route.flipped else result


@cache
def ladder(orbitals: Irreps, alpha: Rank, beta: Rank) -> Ladder:
    """The `Ladder` of these ranks. It is built once, so that it can serve as the key of a cache."""
    return Ladder(orbitals, (alpha, beta))


@dataclass(frozen=True, eq=False)
class Part:
    """One summand of a `Contracted` family: the sum over k of tensor[k, label] times operator k of `family`."""

    family: Ladder
    tensor: Array
    forms: dict[tuple, Array] = field(default_factory=dict)  # a cache of `tensor`, reordered by `Route.to_kernel`


@dataclass(frozen=True)
class Contracted(Operator):
    """A family of sums of ladder operators times integrals, such as the fragment's own Hamiltonian.

    Products of three or four operators are only ever used in this form, so that no density matrix with that many
    orbital indices is formed. The family is the sum of its `parts`, and `labels` holds the irrep of each label.

    A `spin_free` family is its own mirror, and a `symmetric` one its own adjoint. Otherwise the adjoint and the mirror
    are copies that share the `parts`, with `transposed` or `mirrored` switched. No copy refers back to its original,
    since a cycle would keep the integrals in memory until the garbage collector runs.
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
        shift = mirrored_if(families[0].shift, self.mirrored)
        unchanged_labels = np.arange(len(self.labels))
        vars(self).update(  # the attributes of an Operator, which a frozen class cannot assign
            _families=families,
            irreps=np.array(self.labels),
            degree=max(family.degree for family in families),
            shift=shift,
            spins=(abs(shift[0]), abs(shift[1])),
            adjoint_labels=unchanged_labels,
            mirror_labels=unchanged_labels,
        )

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
        """The matrices [i, label, j], from the operators' action on the kets or, if that is cheaper, on the bras."""
        cost_on_kets, cost_on_bras = self._costs(ket.sector, len(bra), len(ket))
        on_bras = cost_on_bras < cost_on_kets
        operator, left, right = (self.adjoint, ket, bra) if on_bras else (self, bra, ket)
        parts = [left.overlaps(operator.images(right[batch])) for batch in self._batches(left, len(right))]
        dense = np.hstack(parts).reshape(len(left), len(right), self.size)
        return Blocks.of(dense.transpose((1, 2, 0) if on_bras else (0, 2, 1)), (bra.irreps, self.irreps, ket.irreps))

    def applied(self, weights: Blocks, ket: States) -> States:
        """The weighted sums of `Operator.applied`, with the kets combined first if that is cheaper."""
        dense = weights.dense
        dtype = ket.rows.dtype.type
        result = States.zeros(layout_of(ket.layout.orbitals, self.target(ket.sector)), weights.axes[0], dtype)
        nonzero = np.flatnonzero(dense.any(axis=(1, 2)))
        cost_acting_first, cost_combining_first = self._costs(ket.sector, len(nonzero), len(ket))
        if cost_combining_first < cost_acting_first:
            for batch in self._batches(ket, len(nonzero)):
                rows = nonzero[batch]
                combined = States.zeros(ket.layout, product_irreps(result.irreps[rows], self.irreps), dtype)
                combined.add(dense[rows].reshape(-1, len(ket)), ket)
                result.rows[rows] = self._acted(combined, result.irreps[rows], summing=True).rows
        else:
            for batch in self._batches(result, len(ket)):
                batch_weights = dense[:, :, batch].transpose(0, 2, 1).reshape(len(result), -1)
                result.add(batch_weights, self.images(ket[batch]))
        return result

    def summands(self) -> Iterator[tuple[Ladder, Array]]:
        """The family and the tensor[family's label, label] of each part, after any transposing and mirroring."""
        for part, family in zip(self.parts, self._families):
            tensor = part.tensor[family.adjoint_labels] if self.transposed else part.tensor
            yield (family.mirror, tensor[family.mirror.mirror_labels]) if self.mirrored else (family, tensor)

    def images(self, ket: States) -> States:
        """The states operator_label |ket_j>, sorted by j and then by label."""
        return self._acted(ket, ket.irreps, summing=False)

    def _acted(self, ket: States, batch: Array, summing: bool) -> States:
        """Apply the family to kets, in one of two ways. `batch` holds the irrep of each j.

            not summing:    |result_(j, label)> = operator_label |ket_j>
            summing:        |result_j> = sum over label of operator_label |ket_(j, label)>

        In a compound index (j, label) the label runs fastest. `u` and `v` are the irreps along the label axis of the
        result and of the kets, as in `kernels.py`.
        """
        u, v = (ALONE, self.irreps) if summing else (self.irreps, ALONE)
        dtype = ket.rows.dtype.type
        layout = layout_of(ket.layout.orbitals, self.target(ket.sector))
        result = States.zeros(layout, product_irreps(batch, u), dtype)
        mirrors: tuple[States, States] | None = None  # the result and the kets of all parts whose outer spin is beta
        for part, family in zip(self.parts, self._families):
            route = family.route(mirrored_if(ket.sector, self.mirrored), len(u), len(v))
            key = route, self.transposed, summing and self.size > 1, dtype  # with one label, summing changes nothing
            if key not in part.forms:
                tensor = part.tensor[family.adjoint_labels] if self.transposed else part.tensor
                weights = Blocks.of(tensor[None] if summing else tensor.T[:, :, None], (u, family.irreps, v))
                part.forms[key] = route.to_kernel(weights, dtype)
            if route.flipped == self.mirrored:
                target, source = result, ket
            else:
                if mirrors is None:
                    mirrors = States.zeros(layout.mirror, result.irreps, dtype), ket.mirrored()
                target, source = mirrors
            route.run(False, part.forms[key], target, u, source, v, batch)
        if mirrors is not None:
            result.add_mirrored(mirrors[0])
        return result

    def _costs(self, sector: Sector, bras: int, kets: int) -> tuple[float, float]:
        """The floating-point operations if the operators act once for each ket, and if they act once for each bra."""
        per_ket, per_bra = _acting_costs(self._families, mirrored_if(sector, self.mirrored), self.size)
        orbitals = len(self._families[0].orbitals)
        per_determinant = 2.0 * self.size * bras * kets  # for the overlaps or combinations
        return (
            kets * per_ket + per_determinant * sector_size(orbitals, self.target(sector)),
            bras * per_bra + per_determinant * sector_size(orbitals, sector),
        )

    def _batches(self, like: States, count: int) -> list[slice]:
        """Slices of `count` states whose images, each as long as a row of `like`, fit into BATCH_ELEMENTS."""
        step = max(1, BATCH_ELEMENTS // (self.size * like.layout.width))
        return [slice(begin, begin + step) for begin in range(0, count, step)]


@cache
def _acting_costs(families: tuple[Ladder, ...], sector: Sector, labels: int) -> tuple[float, float]:
    """The floating-point operations of the two ways of `Contracted._acted`, for one j and so many `labels`.

    The first makes operator_label |ket> for all labels, and the second the sum over label of operator_label
    |ket_label>.
    """
    one_to_many = sum(family.flops(sector, labels, 1) for family in families)
    many_to_one = sum(family.flops(sector, 1, labels) for family in families)
    return one_to_many, many_to_one
