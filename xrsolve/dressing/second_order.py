"""The sum over all excitations, taken block by block of the integrals (ia|jb) and on all threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from xrsolve.dressing import classes
from xrsolve.dressing.amplitudes import ActiveLevels, ExcitationBlock, doubles, pair_energy, singles
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.intruders import strong_amplitudes
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.integrals.excitations import Excitations
from xrsolve.integrals.scratch import runs
from xrsolve.numerics.arrays import Array, transform_axes
from xrsolve.numerics.parallel import parallel_stream

BLOCK_ELEMENTS = 3e6  # of the integrals that one thread works on; enough for matrix products at full speed


@dataclass(frozen=True)
class Semicanonical:
    """The correlated orbitals: the `inactive` ones, the active ones, then the virtual ones.

    The `fock` matrix is diagonal within each of the three. to_ensemble[active orbital, the ensemble's orbital] turns
    the active ones back.
    """

    fock: Array
    inactive: int
    to_ensemble: Array


@dataclass
class _Share:
    """What a block gives at one flow: its operator, and the rows that it has for the classes c and v."""

    operator: ActiveOperator
    rows: dict[str, tuple[ExcitationBlock, ExcitationBlock]] = field(default_factory=dict)


_Block = tuple[list[_Share], dict[tuple[int, ...], float]]  # a share for each flow, and the strong amplitudes


class SecondOrder:
    """The second-order operator at several `flows`, which share each block of the `integrals`.

    Those have the inactive and active orbitals as holes, and the active and virtual ones as particles. Only the first
    flow gets the class ccvv, the costliest: it adds a constant, which no difference of energies needs.
    """

    def __init__(
        self, integrals: Excitations, orbitals: Semicanonical, ensemble: Ensemble, flows: Sequence[float]
    ) -> None:
        self._integrals, self._orbitals, self._ensemble, self._flows = integrals, orbitals, ensemble, flows
        self._inactive, self._active, turn = orbitals.inactive, len(orbitals.to_ensemble), orbitals.to_ensemble
        self._energies, holes = np.diag(orbitals.fock), self._inactive + self._active
        self._active_holes = slice(self._inactive, holes)
        self._levels = ActiveLevels(self._energies[self._active_holes], turn @ ensemble.densities.one @ turn.T)
        self._gaps = self._energies[:holes, None] - self._energies[self._inactive :]  # [hole, particle]
        self._fock = orbitals.fock[:holes, self._inactive :]
        empty = np.zeros(len(self._energies) - holes)
        self._occupations = np.concatenate([np.full(self._inactive, 2.0), np.diag(self._levels.density), empty])

    def total(self, report: Callable[[float], None]) -> tuple[list[ActiveOperator], dict[int, float]]:
        """X^+ T over the ensemble's orbitals at each flow, and the largest strong amplitude of each outside orbital.

        `report` hears of the share of the blocks that is done.
        """
        particles = self._gaps.shape[1]
        pairs = runs(0, self._inactive, np.sqrt(BLOCK_ELEMENTS) / particles)
        tasks = [
            partial(self._two_inactive, first, second) for k, first in enumerate(pairs) for second in pairs[: k + 1]
        ]
        tasks += [
            partial(self._one_inactive, m)
            for m in runs(0, self._inactive, BLOCK_ELEMENTS / self._active / particles**2)
        ]
        tasks += [
            partial(self._no_inactive, e)
            for e in runs(self._active, particles, BLOCK_ELEMENTS / self._active**2 / particles)
        ]
        totals, strongest = [ActiveOperator() for _ in self._flows], dict[int, float]()
        rows: list[dict[str, list[tuple[ExcitationBlock, ExcitationBlock]]]] = [{"c": [], "v": []} for _ in self._flows]
        blocks = parallel_stream(lambda task: task(), tasks, 100.0 * self._gaps.size**2)
        for done, (shares, strong) in enumerate(blocks, 1):
            for k, share in enumerate(shares):
                totals[k] += share.operator
                for name, pair in share.rows.items():
                    rows[k][name].append(pair)
            for orbitals, size in strong.items():
                for orbital in set(orbitals) - set(range(self._active_holes.start, self._active_holes.stop)):
                    strongest[orbital] = max(size, strongest.get(orbital, 0.0))
            report(done / len(tasks))
        return [self._completed(*pair) for pair in zip(totals, rows)], strongest

    def _completed(
        self, operator: ActiveOperator, rows: dict[str, list[tuple[ExcitationBlock, ExcitationBlock]]]
    ) -> ActiveOperator:
        """The blocks' operator over the ensemble's orbitals, with the classes c and v added from their `rows`."""
        operator = operator.over(self._orbitals.to_ensemble)
        for added, parts in ((classes.c, rows["c"]), (classes.v, rows["v"])):
            if parts:
                lone, paired = (self._over_ensemble(blocks) for blocks in zip(*parts))
                operator += added(lone, paired, self._ensemble)
        return operator

    def _two_inactive(self, first: slice, second: slice) -> _Block:
        """The classes ccvv, ccav and ccaa. A block off the diagonal stands for its transpose too."""
        block, count = self._integrals.block(first, second), self._active
        gaps, active, virtual = (self._gaps[first], self._gaps[second]), slice(count), slice(count, None)
        shares = []
        for k, flow in enumerate(self._flows):
            energy = 0.0 if k else pair_energy(np.ascontiguousarray(block), *gaps, flow, count)
            entering = doubles(block[..., active], gaps[0], gaps[1][:, active], flow)
            exchanged = doubles(block[:, active, :, virtual], gaps[0][:, active], gaps[1][:, virtual], flow)
            operator = ActiveOperator(energy) + classes.ccaa(entering[:, active])
            direct, exchanged = entering[:, virtual], exchanged.transpose(0, 3, 2, 1)
            if first == second:
                operator += classes.ccav(direct, exchanged)
            else:
                operator += ActiveOperator(energy) + classes.ccaa(entering[:, active].transpose(2, 3, 0, 1))
                operator += classes.ccav(direct, exchanged) + classes.ccav(exchanged, direct)
            shares.append(_Share(operator))
        return shares, self._strong(block, first, 0, second)

    def _one_inactive(self, holes: slice) -> _Block:
        """The classes cavv and cv, and rows of c."""
        block, count = self._integrals.block(holes, self._active_holes), self._active
        active, virtual = slice(count), slice(count, None)

        def share(flow: float) -> _Share:
            both = doubles(block, self._gaps[holes], self._gaps[self._active_holes], flow)
            direct, exchange = both[..., active], both[:, active].transpose(0, 3, 2, 1)
            lone = singles(self._fock[holes], self._gaps[holes], flow, direct, exchange, self._levels)
            by_pair = (part[:, virtual].reshape(-1, count, count) for part in (direct, exchange))
            operator = classes.cavv(both[:, virtual, :, virtual]) + classes.cv(lone[:, virtual].reshape(-1), *by_pair)
            return _Share(operator, {"c": (lone[:, active], direct[:, active].copy())})

        return list(map(share, self._flows)), self._strong(block, holes, 0, self._active_holes)

    def _no_inactive(self, virtual: slice) -> _Block:
        """The class aavv, and rows of v, for some of the virtual orbitals."""
        holes, count = self._active_holes, self._active
        block, gaps = self._integrals.block(holes, holes, virtual), self._gaps[holes, virtual]

        def share(flow: float) -> _Share:
            both = doubles(block, gaps, self._gaps[holes], flow)
            direct = both[..., :count].copy()
            lone = singles(self._fock[holes, virtual], gaps, flow, direct, direct.transpose(2, 1, 0, 3), self._levels)
            rows = {"v": (lone.transpose(1, 0), direct.transpose(1, 0, 2, 3))}
            return _Share(classes.aavv(both[..., count:]), rows)

        return list(map(share, self._flows)), self._strong(block, holes, virtual.start, holes)

    def _strong(self, block: Array, first: slice, particle: int, second: slice) -> dict[tuple[int, ...], float]:
        starts = first.start, self._inactive + particle, second.start, self._inactive
        return strong_amplitudes(block, starts, self._energies, self._occupations)

    def _over_ensemble(self, blocks: tuple[ExcitationBlock, ...]) -> ExcitationBlock:
        """Blocks [outside orbital, active orbitals ...] as one, over the ensemble's active orbitals."""

        def turned(arrays: list[Array]) -> Array:
            joined = np.moveaxis(np.concatenate(arrays), 0, -1)
            turns = [self._orbitals.to_ensemble] * (joined.ndim - 1)
            return np.ascontiguousarray(np.moveaxis(transform_axes(joined, [*turns, np.eye(joined.shape[-1])]), -1, 0))

        return ExcitationBlock(turned([part.coupling for part in blocks]), turned([part.amplitude for part in blocks]))
