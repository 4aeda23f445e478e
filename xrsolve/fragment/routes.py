"""How the string kernel is to run a family of strings: where bra and ket meet, and the tables that lead there."""

from __future__ import annotations

from functools import cache, cached_property
from math import comb

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import IRREPS, Irreps, Sector, layout_of, string_irreps, string_ranks, turned
from xrsolve.fragment.kernels import Removal, regroup, string_kernel
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import creation_links
from xrsolve.numerics.arrays import Array

Rank = tuple[int, int]  # (creators, annihilators) of one spin

PICKING_COST = 24  # picking the integrals of an outer string costs as much as this many more columns
MOVING_COST = 24  # floating-point operations that gathering or scattering one element is worth


class Route:
    """For labels [P, Q, R, S] of the alpha and beta `ranks`. Made by `routes`.

    The spin with more operators is the outer one; if that is beta, the route is `flipped` and takes mirrored states.
    A `crossed` route lets a lone inner operator act on the other side, which can make the products squarer.
    """

    def __init__(self, orbitals: Irreps, ranks: tuple[Rank, Rank], crossed: bool) -> None:
        self.orbitals, self.ranks, self.crossed = orbitals, ranks, crossed
        self.flipped = sum(ranks[1]) > sum(ranks[0])
        self._outer, inner = ranks[:: -1 if self.flipped else 1]
        self._inner = (-inner[1], -inner[0]) if crossed else inner  # the electrons taken out of the bra and the ket
        self._shapes: dict[Sector, tuple[int, int, int]] = {}

    def cost(self, sector: Sector, bras: int, kets: int) -> float:
        """In floating-point operations without symmetry, for kets in `sector` as (alpha, beta)."""
        if sector not in self._shapes:
            count, middle = len(self.orbitals), self._middle(turned(sector, self.flipped))
            self._shapes[sector] = 0, 0, 0
            if all(0 <= own <= count for own in middle):
                rows = (comb(count - middle[0], p) * comb(count, abs(r)) for p, r in zip(self._outer, self._inner))
                self._shapes[sector] = comb(count, middle[0]) * comb(count, middle[1]), next(rows), next(rows)
        columns, height, depth = self._shapes[sector]
        return columns * (2.0 * height * bras * depth * kets + MOVING_COST * (height * bras + depth * kets))

    def to_kernel(self, weights: Blocks, dtype: type) -> Array:
        tensor: Array = np.empty(len(weights.data), dtype)
        regroup(False, weights.data, weights.axes, tensor, *self._label_parts)
        return tensor

    def from_kernel(self, tensor: Array, blocks: Blocks) -> None:
        regroup(True, blocks.data, blocks.axes, tensor, *self._label_parts)

    def run(self, measure: bool, tensor: Array, bra: States, u: Array, ket: States, v: Array, batch: Array) -> None:
        """The kernel, on states whose first spin is the outer one. `u`, `v` and `batch` are irreps."""
        count, middle = len(self.orbitals), self._middle(ket.sector)
        if min(middle) < 0 or max(middle) > count:
            return
        layout = layout_of(self.orbitals, middle)
        filled = [comb(count - middle[0], own) / comb(count, own) for own in self._outer]
        picking = filled[0] * filled[1] * (1 + PICKING_COST * len(layout.alpha) / (len(batch) * layout.width)) < 1
        left, right = (
            _removal(self.orbitals, middle, own, picking, tensor.dtype) for own in zip(self._outer, self._inner)
        )
        sides = (bra.rows, u, left), (ket.rows, v, right)
        string_kernel(measure, tensor, *sides, (layout.alpha, layout.beta_counts, batch), picking)

    def _middle(self, ket: Sector) -> Sector:
        return ket[0] - self._outer[1], ket[1] - self._inner[1]

    @cached_property
    def _label_parts(self) -> list[tuple[Array, Array, Array]]:
        """For the bra's side and the ket's: each label's (outer string, inner string), and the irreps of those."""
        factors = [string_irreps(self.orbitals, count) for rank in self.ranks for count in rank]
        shape = [len(own) for own in factors]
        index, parts = np.indices(shape, sparse=True), []
        outers, inners = ((2, 3), (0, 1)) if self.flipped else ((0, 1), (2, 3))
        for outer, inner in zip(outers, inners[:: -1 if self.crossed else 1]):
            places = (
                np.broadcast_to(index[outer] * shape[inner] + index[inner], shape).astype(np.int32, order="C").ravel()
            )
            parts.append((places, factors[outer], factors[inner]))
        return parts


def routes(orbitals: Irreps, ranks: tuple[Rank, Rank]) -> list[Route]:
    return [Route(orbitals, ranks, crossed) for crossed in ((False, True) if min(map(sum, ranks)) == 1 else (False,))]


@cache
def _removal(orbitals: Irreps, middle: Sector, removed: Sector, picking: bool, dtype: np.dtype) -> Removal:
    """For the side that has `removed` (outer, inner) electrons more than the sector `middle`.

    Without `picking` every P is a link, with a sign of 0 where it is blocked.
    """
    address, sign, label = creation_links(len(orbitals), middle[0], removed[0])
    label_irreps = string_irreps(orbitals, removed[0])
    if not picking:
        links = np.arange(len(label))[:, None], label
        label = np.tile(np.arange(len(label_irreps)), (len(label), 1))
        padded = np.zeros(label.shape, np.int64), np.zeros(label.shape)
        padded[0][links], padded[1][links] = address, sign
        address, sign = padded
    starts = layout_of(orbitals, (middle[0] + removed[0], middle[1] + removed[1])).starts
    begins, places, origins, signs = inner_links(orbitals, middle[1], removed[1])
    outer = np.ascontiguousarray(address), sign, label, label_irreps
    return *outer, begins, places, origins, signs.astype(dtype), string_irreps(orbitals, abs(removed[1])), starts


@cache
def inner_links(orbitals: Irreps, electrons: int, removed: int) -> tuple[Array, Array, Array, Array]:
    """As in `kernels.Removal`. No starts at all stand for the identity."""
    address, sign, label = creation_links(len(orbitals), electrons + min(removed, 0), abs(removed))
    fewer, more = np.repeat(np.arange(len(label)), label.shape[1]), address.ravel()
    middle, side = (fewer, more) if removed >= 0 else (more, fewer)
    groups = label.ravel() * IRREPS + string_irreps(orbitals, electrons)[middle]
    order = np.argsort(groups, kind="stable")
    begins = np.searchsorted(groups[order], np.arange(comb(len(orbitals), abs(removed)) * IRREPS + 1 if removed else 0))
    places = string_ranks(orbitals, electrons)[middle[order]]
    origins = string_ranks(orbitals, electrons + removed)[side[order]]
    return begins.astype(np.uint64), places.astype(np.uint32), origins.astype(np.uint32), sign.ravel()[order]
