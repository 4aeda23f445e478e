"""How a family of operators is laid out for the loop in `kernels.py`, whose notation this file shares.

That loop writes an operator as C_P C_Q^+ of one spin, the *outer* one, times C_R C_S^+ of the other, the *inner* one.
Between the creators and the annihilators it inserts a complete set of *middle* determinants K:

    <bra_u| operator |ket_v> = sum over K of <bra_u| C_P C_R |K> <K| C_S^+ C_Q^+ |ket_v> = T[P R u, Q S v]

A *route* says which spin is the outer one and which sector K is in, and builds the tables that lead there.
"""

from __future__ import annotations

from functools import cache, cached_property
from math import comb

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import IRREPS, Irreps, Sector, layout_of, mirrored_if, string_irreps, string_ranks
from xrsolve.fragment.kernels import Removal, regroup, string_kernel
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import creation_links
from xrsolve.numerics.arrays import Array

Rank = tuple[int, int]  # (creators, annihilators) of one spin

# The price of copying out the part of T that one outer string needs, in further columns of its matrix product. If it
# is too low, small products are slowed by that copying; if too high, large ones multiply many zeros.
PICKING_COST = 24

# Floating-point operations that take as long as gathering or scattering one element. Costs only choose among ways to
# the same result: without this one, they would favour thin products that spend their time on moving data.
MOVING_COST = 24


class Route:
    """One way to run the family with these alpha and beta `ranks`, and labels [P, Q, R, S]. Get it from `routes`.

    The spin with more operators is the outer one. If that is beta, the route is `flipped`, and takes mirrored states.
    A `crossed` route lets a lone inner operator act on the other side: the ket gains the electron that the bra would
    have lost, or the reverse. That can make the matrix products squarer.
    """

    def __init__(self, orbitals: Irreps, ranks: tuple[Rank, Rank], crossed: bool) -> None:
        self.orbitals = orbitals
        self.ranks = ranks
        self.crossed = crossed
        self.flipped = sum(ranks[1]) > sum(ranks[0])
        # For each spin, the electrons that are taken out of the bra and out of the ket; -1 puts one in.
        self._outer, inner = ranks[::-1] if self.flipped else ranks
        self._inner = (-inner[1], -inner[0]) if crossed else inner
        self._shapes: dict[Sector, tuple[int, int, int]] = {}

    def cost(self, sector: Sector, bras: int, kets: int) -> float:
        """The floating-point operations for so many states without symmetry. The kets' `sector` is (alpha, beta).

        The cost is 0 if no middle determinant exists.
        """
        if sector not in self._shapes:
            self._shapes[sector] = self._shape(sector)
        columns, height, depth = self._shapes[sector]
        return columns * (2.0 * height * bras * depth * kets + MOVING_COST * (height * bras + depth * kets))

    def to_kernel(self, weights: Blocks, dtype: type) -> Array:
        """The weights[u, label, v] as the kernel's tensor T."""
        tensor: Array = np.empty(len(weights.data), dtype)
        regroup(False, weights.data, weights.axes, tensor, *self._label_parts)
        return tensor

    def from_kernel(self, tensor: Array, blocks: Blocks) -> None:
        """Fill `blocks` from the kernel's tensor T."""
        regroup(True, blocks.data, blocks.axes, tensor, *self._label_parts)

    def run(self, measure: bool, tensor: Array, bra: States, u: Array, ket: States, v: Array, batch: Array) -> None:
        """Call `string_kernel` on states whose first spin is the outer one.

        The rows of `bra` go by (member of the batch, u), and those of `ket` by (member of the batch, v). The arguments
        `u`, `v` and `batch` are the irreps along those axes.
        """
        count = len(self.orbitals)
        middle = self._middle(ket.sector)
        if min(middle) < 0 or max(middle) > count:
            return
        layout = layout_of(self.orbitals, middle)
        # Picking means using, for each outer string of K, only the part of T whose P and Q are empty in that string.
        # It pays if their share of all P and Q is small enough.
        bra_share, ket_share = (comb(count - middle[0], removed) / comb(count, removed) for removed in self._outer)
        overhead = PICKING_COST * len(layout.alpha) / (len(batch) * layout.width)
        picking = bra_share * ket_share * (1 + overhead) < 1
        bra_removal, ket_removal = (
            _removal(self.orbitals, middle, removed, picking, tensor.dtype) for removed in zip(self._outer, self._inner)
        )
        sides = (bra.rows, u, bra_removal), (ket.rows, v, ket_removal)
        string_kernel(measure, tensor, *sides, (layout.alpha, layout.beta_counts, batch), picking)

    def _middle(self, ket: Sector) -> Sector:
        """The sector in which bra and ket meet. Both it and `ket` count (outer, inner) electrons."""
        return ket[0] - self._outer[1], ket[1] - self._inner[1]

    def _shape(self, sector: Sector) -> tuple[int, int, int]:
        """The number of middle determinants, and the numbers of (P, R) and of (Q, S) that meet each of them."""
        count = len(self.orbitals)
        middle = self._middle(mirrored_if(sector, self.flipped))
        if min(middle) < 0 or max(middle) > count:
            return 0, 0, 0
        height, depth = (comb(count - middle[0], p) * comb(count, abs(r)) for p, r in zip(self._outer, self._inner))
        return comb(count, middle[0]) * comb(count, middle[1]), height, depth

    @cached_property
    def _label_parts(self) -> list[tuple[Array, Array, Array]]:
        """The arguments `left` and `right` of `regroup`, which say where in T each label belongs."""
        factors = [string_irreps(self.orbitals, count) for rank in self.ranks for count in rank]
        shape = [len(irreps) for irreps in factors]
        index = np.indices(shape, sparse=True)
        outer_axes, inner_axes = ((2, 3), (0, 1)) if self.flipped else ((0, 1), (2, 3))  # each as (bra's, ket's)
        parts = []
        for outer, inner in zip(outer_axes, inner_axes[::-1] if self.crossed else inner_axes):
            compound = np.broadcast_to(index[outer] * shape[inner] + index[inner], shape)
            parts.append((compound.astype(np.int32, order="C").ravel(), factors[outer], factors[inner]))
        return parts


def routes(orbitals: Irreps, ranks: tuple[Rank, Rank]) -> list[Route]:
    """The routes of a family: the plain one, and the crossed one if the inner spin has just one operator."""
    choices = [Route(orbitals, ranks, crossed=False)]
    if min(map(sum, ranks)) == 1:
        choices.append(Route(orbitals, ranks, crossed=True))
    return choices


@cache
def _removal(orbitals: Irreps, middle: Sector, removed: Sector, picking: bool, dtype: np.dtype) -> Removal:
    """The tables `kernels.Removal` of a side that has `removed` (outer, inner) electrons more than the `middle` sector.

    Without `picking`, every P is a link of every outer string, with a sign of 0 where P is not empty in it.
    """
    address, sign, label = creation_links(len(orbitals), middle[0], removed[0])
    label_irreps = string_irreps(orbitals, removed[0])
    if not picking:
        links = np.arange(len(label))[:, None], label
        label = np.tile(np.arange(len(label_irreps)), (len(label), 1))
        padded_address, padded_sign = np.zeros(label.shape, np.int64), np.zeros(label.shape)
        padded_address[links], padded_sign[links] = address, sign
        address, sign = padded_address, padded_sign
    starts = layout_of(orbitals, (middle[0] + removed[0], middle[1] + removed[1])).starts
    begins, places, origins, signs = inner_links(orbitals, middle[1], removed[1])
    outer = np.ascontiguousarray(address), sign, label, label_irreps
    return *outer, begins, places, origins, signs.astype(dtype), string_irreps(orbitals, abs(removed[1])), starts


@cache
def inner_links(orbitals: Irreps, electrons: int, removed: int) -> tuple[Array, Array, Array, Array]:
    """The links between middle strings of so many `electrons` and a side's strings, which have `removed` more.

    Returns `begins`, `places`, `origins` and `signs`, as `kernels.Removal` describes them. `removed` may be negative.
    If it is 0 the operator is the identity, and `begins` is empty.
    """
    address, sign, label = creation_links(len(orbitals), electrons + min(removed, 0), abs(removed))
    fewer = np.repeat(np.arange(len(label)), label.shape[1])  # each link's string with fewer electrons
    more = address.ravel()
    middle, side = (fewer, more) if removed >= 0 else (more, fewer)
    groups = label.ravel() * IRREPS + string_irreps(orbitals, electrons)[middle]
    order = np.argsort(groups, kind="stable")
    edges = comb(len(orbitals), abs(removed)) * IRREPS + 1 if removed else 0
    begins = np.searchsorted(groups[order], np.arange(edges))
    places = string_ranks(orbitals, electrons)[middle[order]]
    origins = string_ranks(orbitals, electrons + removed)[side[order]]
    return begins.astype(np.uint64), places.astype(np.uint32), origins.astype(np.uint32), sign.ravel()[order]
