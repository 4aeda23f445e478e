"""The first-order amplitudes of all excitations out of the active space, handed out block by block.

    T = sum t[i, a] E_ai + 1/2 sum t[i, a, j, b] E_ai,bj

with all creators on the left (see `operator.py`), over the reference's semicanonical orbitals, and without the
terms whose indices are all active. The doubles obey t[i, a, j, b] = t[j, b, i, a]. `flow.py` has the formulas, which
give each excitation a coupling beside its amplitude.

There are too many doubles to store, and their integrals (ia|jb) are what costs the time. So a `Consumer` does not ask
for amplitudes: `FirstOrderAmplitudes.serve` makes each block of integrals once and shows it to all consumers, which
take its amplitudes at any flow that they like. A class of excitations is named by the inactive (c), active (a) and
virtual (v) orbitals that it empties and fills. The classes cv, c and v may also move an electron within the active
space, and so have both singles and doubles. A *run* is a slice of consecutive orbitals.

    Block               Covers                            Classes
    TwoInactiveBlock    two runs of inactive orbitals     ccvv, ccav, ccaa
    OneInactiveBlock    a run of inactive orbitals        cavv, cv, c
    NoInactiveBlock     a run of virtual orbitals         aavv, v
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from xrsolve.dressing.flow import ActiveLevels, Excitations, doubles, pair_energy, singles
from xrsolve.dressing.reference import Reference
from xrsolve.integrals.scratch import runs
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream

Part = TypeVar("Part")

# The integrals in one block. Fewer would slow the matrix products that make them; more would only take memory, since
# each thread holds several arrays of this size.
BLOCK_ELEMENTS = 3e6


class Consumer(Protocol[Part]):
    """Anything that is summed over the amplitudes, one block at a time."""

    def part_of(self, block: Block) -> Part:
        """What one block contributes. Several threads call this at once, so it must not change the consumer.

        A few parts wait in memory at a time: copy any slice that would keep a whole block alive.
        """

    def add(self, part: Part) -> None:
        """Take in one block's part. Parts come on the caller's thread, and in an order that no threading changes."""


class FirstOrderAmplitudes:
    """The amplitudes of a `reference`, for as many passes as there are calls of `serve`.

    gaps[i, a] is the energy of hole i less that of particle a, and fock[i, a] the Fock matrix between them. `active`
    and `virtual` are the places of those orbitals among the particles.
    """

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        holes = slice(reference.inactive + reference.active)
        particles = slice(reference.inactive, None)
        self.gaps = reference.energies[holes, None] - reference.energies[particles]
        self.fock = reference.fock[holes, particles]
        self.levels = ActiveLevels(reference.energies[reference.active_holes], reference.active_density)
        self.active = slice(reference.active)
        self.virtual = slice(reference.active, None)

    def serve(self, consumers: Sequence[Consumer[Any]], report: Callable[[float], None] = lambda _: None) -> None:
        """Show every block to all `consumers`, in one pass on all threads. `report` hears the share that is done."""

        def parts_of(place: _Place) -> list[Any]:
            integrals = self.reference.integrals.block(place.first, place.second, place.particles)
            block = place.kind(self, place.first, place.particles, place.second, integrals)
            return [consumer.part_of(block) for consumer in consumers]

        places = self._places()
        flops = 100.0 * self.gaps.size**2  # roughly; it only decides whether threads are worth starting
        for done, parts in enumerate(parallel_stream(parts_of, places, flops), 1):
            for consumer, part in zip(consumers, parts):
                consumer.add(part)
            report(done / len(places))

    def doubles_by_hole(self, flow: float) -> Iterator[Array]:
        """Yield the doubles' amplitudes [i, a, j, b] for one run of holes i after another, not sorted by class.

        Those whose indices are all active are among them, although they are no part of T.
        """
        gaps = self.gaps
        for run in runs(0, len(gaps), BLOCK_ELEMENTS / gaps.size / gaps.shape[1]):
            yield doubles(self.reference.integrals.block(run, slice(0, len(gaps))), gaps[run], gaps, flow).amplitude

    def _places(self) -> list[_Place]:
        """Cut the integrals into blocks of at most BLOCK_ELEMENTS, or of one orbital's integrals if those are more."""
        inactive, active, active_holes = self.reference.inactive, self.reference.active, self.reference.active_holes
        particles = self.gaps.shape[1]
        places = []
        paired_runs = runs(0, inactive, np.sqrt(BLOCK_ELEMENTS) / particles)
        for k, first in enumerate(paired_runs):
            places += [_Place(TwoInactiveBlock, first, slice(None), second) for second in paired_runs[: k + 1]]
        if not active:
            return places
        for first in runs(0, inactive, BLOCK_ELEMENTS / active / particles**2):
            places.append(_Place(OneInactiveBlock, first, slice(None), active_holes))
        for virtual in runs(active, particles, BLOCK_ELEMENTS / active**2 / particles):
            places.append(_Place(NoInactiveBlock, active_holes, virtual, active_holes))
        return places


@dataclass(frozen=True)
class Block:
    """Some of the `integrals` (ia|jb), as [i, a, j, b], from which the amplitudes at any flow follow.

    The holes i are those of `first` and j those of `second`, a runs over these `particles` and b over all, numbered as
    in `Reference`. Each of the three kinds of block has a method `at(flow)`, which computes its excitations anew and
    sorts them by class.
    """

    amplitudes: FirstOrderAmplitudes
    first: slice
    particles: slice
    second: slice
    integrals: Array

    def _doubles(self, flow: float, a: slice = slice(None), b: slice = slice(None)) -> Excitations:
        """The doubles [i, a, j, b] of the block, or of a part of its two axes of particles."""
        gaps = self.amplitudes.gaps
        return doubles(self.integrals[:, a, :, b], gaps[self.first, self.particles][:, a], gaps[self.second, b], flow)

    def _singles(self, flow: float, direct: Excitations, exchange: Excitations) -> Excitations:
        """The singles [i, a] of the block, from its doubles (ia|ux) and (ix|ua), both as [i, a, u, x]."""
        amplitudes, place = self.amplitudes, (self.first, self.particles)
        return singles(amplitudes.fock[place], amplitudes.gaps[place], flow, direct, exchange, amplitudes.levels)


class TwoInactive(NamedTuple):
    """The excitations of two inactive electrons, from m in a block's first run and n in its second, other than ccvv."""

    ccav: Excitations  # (me|nu) as [m, e, n, u]
    ccav_exchanged: Excitations  # (mu|ne) as [m, e, n, u]
    ccaa: Excitations  # (mu|nv) as [m, u, n, v]


class TwoInactiveBlock(Block):
    """A block whose holes are both inactive. Of two different runs of holes, only one order is served."""

    @property
    def mirrored(self) -> bool:
        """Whether the block also stands for its mirror image [n, b, m, a], which has the two runs exchanged."""
        return self.first != self.second

    def at(self, flow: float) -> TwoInactive:
        """The classes ccav and ccaa at a flow. The far larger class ccvv has methods of its own."""
        active, virtual = self.amplitudes.active, self.amplitudes.virtual
        b_active = self._doubles(flow, b=active)
        exchanged = self._doubles(flow, active, virtual).transpose(0, 3, 2, 1)
        return TwoInactive(b_active[:, virtual], exchanged, b_active[:, active])

    def ccvv(self, flow: float) -> Excitations:
        """The doubles (me|nf) as [m, e, n, f]."""
        return self._doubles(flow, self.amplitudes.virtual, self.amplitudes.virtual)

    def ccvv_energy(self, flow: float) -> float:
        """The damped MP2 energy of this block's doubles m, n -> e, f, in hartree (see `flow.pair_energy`).

        A `mirrored` block stands for twice this energy.
        """
        gaps, first_virtual = self.amplitudes.gaps, self.amplitudes.virtual.start
        return pair_energy(
            np.ascontiguousarray(self.integrals), gaps[self.first], gaps[self.second], flow, first_virtual
        )


class OneInactive(NamedTuple):
    """The excitations of one inactive electron, from m in a block's run, alone or beside an active one."""

    cavv: Excitations  # (me|uf) as [m, e, u, f]
    cv_singles: Excitations  # [m, e]
    cv_direct: Excitations  # (me|uv) as [m, e, u, v]
    cv_exchange: Excitations  # (mv|ue) as [m, e, u, v]
    c_singles: Excitations  # [m, u]
    c_doubles: Excitations  # (mu|vw) as [m, u, v, w]


class OneInactiveBlock(Block):
    """A block whose first hole is inactive, and whose second is any active orbital."""

    def at(self, flow: float) -> OneInactive:
        """The classes cavv, cv and c at a flow."""
        active, virtual = self.amplitudes.active, self.amplitudes.virtual
        all_doubles = self._doubles(flow)
        direct = all_doubles[..., active]
        exchange = all_doubles[:, active].transpose(0, 3, 2, 1)
        all_singles = self._singles(flow, direct, exchange)
        return OneInactive(
            cavv=all_doubles[:, virtual, :, virtual],
            cv_singles=all_singles[:, virtual],
            cv_direct=direct[:, virtual],
            cv_exchange=exchange[:, virtual],
            c_singles=all_singles[:, active],
            c_doubles=direct[:, active],
        )


class NoInactive(NamedTuple):
    """The excitations of active electrons alone, one of which goes to e in a block's run."""

    aavv: Excitations  # (ue|vf) as [u, e, v, f]
    v_singles: Excitations  # [u, e]
    v_doubles: Excitations  # (ue|vw) as [u, e, v, w]


class NoInactiveBlock(Block):
    """A block whose holes are both active, and whose first particle is in a run of virtual orbitals."""

    def at(self, flow: float) -> NoInactive:
        """The classes aavv and v at a flow."""
        all_doubles = self._doubles(flow)
        direct = all_doubles[..., self.amplitudes.active].copy()
        v_singles = self._singles(flow, direct, direct.transpose(2, 1, 0, 3))
        return NoInactive(all_doubles[..., self.amplitudes.virtual], v_singles, direct)


class _Place(NamedTuple):
    """The kind and the orbitals of a block whose integrals are still to be made."""

    kind: type[Block]
    first: slice
    particles: slice
    second: slice
